"""Sweep and fit over a mesh, and print. With arguments, be one of two processes on loopback."""

import json
import sys

import jax
import numpy as np

import twistjax as tj


def sweep(mesh=None, method=None):
    points = {"step_variance": np.geomspace(100, 10000, 11)}
    model, flow = tj.models.local_level(), tj.datasets.nile()
    options = {"batch_size": 2, "n_particles": 64, "threshold": 0, "method": method, "mesh": mesh}
    return tj.sweep(jax.random.key(0), model, flow, points, **options).log_likelihood


NOISE = tj.Gaussian(lambda p, x, t: (p["mean"], 1.0))


def _log_potential(p, x, y, t):
    return jax.scipy.stats.norm.logpdf(y, x * p["gain"])


def race(mesh=None, checkpoint=None):
    """Twice, so that the second call reads any checkpoint."""
    model = tj.Model(NOISE, NOISE, _log_potential, {"mean": 1.0, "gain": 1.0})
    ys, points = np.array([3.0, 6, -1, 4, 1, 5]), {"mean": np.linspace(-3, 9, 13)}
    options = {"tolerance": 0.1, "within": 2, "mesh": mesh, "checkpoint": checkpoint}
    options["method"] = tj.Tilt(several_modes=False)
    sweeps = [tj.sweep(jax.random.key(0), model, ys, points, **options) for _ in range(2)]
    return np.ravel([[fits.log_likelihood, fits.stopped_early] for fits in sweeps])


def profile(mesh=None):
    model = tj.Model(NOISE, NOISE, _log_potential, {"mean": 1.0, "gain": 1.0})
    options = {"n_starts": 3, "max_rounds": 3, "method": tj.Bootstrap(), "mesh": mesh}
    ys, values = np.array([3.0, 6, -1, 4, 1, 5]), [-9.0, 2.0, 9.0]
    result = tj.profile(jax.random.key(0), model, ys, "mean", values, **options)
    return np.r_[result.log_likelihood, result.fit.params["gain"], result.fit.covariance.ravel()]


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)  # as in the test that compares
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 3)
    if sys.argv[1:]:
        address, process_id = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
        jax.distributed.initialize(
            coordinator_address=address,
            coordinator_bind_address=address,
            num_processes=2,
            process_id=process_id,
            cluster_detection_method="deactivate",
        )
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    results = (
        [sweep(mesh, tj.Bootstrap()), race(mesh, sys.argv[3])]
        if sys.argv[1:]
        else [sweep(mesh), jax.jit(lambda: sweep(mesh))()]
    )
    print(json.dumps([mesh.size, *(np.asarray(r).tolist() for r in [*results, profile(mesh)])]))
