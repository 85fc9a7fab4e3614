"""Time the filters on whatever device JAX has, and check each answer against the Kalman filter."""

import platform
import sys
import time

import jax
import numpy as np

import twistjax as tj
from benchmarks import exact, measure

N_RUNS = 16
ROUNDING = 1e-5  # of a log-likelihood: float32's, summed over the series


def measured(model, flow, truth, n, twist):
    def run(key, model, flow, twist):
        return tj.particle_filter(key, model, flow, n_particles=n, twist=twist).log_likelihood

    keys, inputs = jax.random.split(jax.random.key(n), N_RUNS), jax.device_put((model, flow, twist))
    start = time.perf_counter()
    compiled = jax.jit(run).lower(keys[0], *inputs).compile()
    compiling = time.perf_counter() - start
    values, seconds = np.array([measure.timed(compiled, key, *inputs) for key in keys], float).T

    # The likelihood is unbiased, and its log is not.
    errors, seconds = values - truth, np.median(seconds)
    ratios = np.exp(errors - errors.max())
    error = errors.max() + np.log(ratios.mean())
    standard_error = ratios.std(ddof=1) / ratios.mean() / np.sqrt(N_RUNS)
    return {
        "compile s": compiling,
        "run ms": 1e3 * seconds,
        "ns a particle and step": 1e9 * seconds / (n * len(flow)),
        "RMSE of a run": np.sqrt(np.mean(errors**2)),
        "error of the mean": error,
        "agrees": "yes" if abs(error) <= 4 * standard_error + ROUNDING * abs(truth) else "NO",
    }


def main():
    quick = measure.arguments(__doc__).quick
    model, flow = tj.models.local_level(), tj.datasets.nile()
    p = {name: np.full((1, 1), value, float) for name, value in model.params.items()}
    start = p["initial_mean"][0], p["initial_variance"]
    truth = exact.kalman(flow[:, None], *start, np.eye(1), p["step_variance"], p["noise_variance"])[
        0
    ]
    method = tj.Tilt(several_modes=False)
    twist, _ = tj.learn_twist(jax.random.key(0), model, flow, n_particles=256, method=method)

    table = measure.Table("devices")
    print(
        f"{jax.devices()[0].device_kind} ({platform.machine()}), JAX {jax.__version__}, "
        f"{jax.numpy.result_type(float)}. The Nile's {len(flow)} years, with a log-likelihood of "
        f"{truth:.4f}. Each row is from {N_RUNS} runs.\n"
    )
    for power in (8, 10) if quick else range(8, 21, 2):
        for name, own in {"bootstrap": None, "twisted": twist}.items():
            row = measured(model, flow, truth, 2**power, own)
            table.add({"N": f"{2**power:,}", "filter": name} | row)
    if any(row["agrees"] != "yes" for row in table.rows):
        sys.exit("An answer disagrees with the Kalman filter's.")


if __name__ == "__main__":
    main()
