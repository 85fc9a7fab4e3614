"""Variance × N over a region of parameters: under each point's own twist, the centre's, and one
twist for the region. The region is about as wide as the posterior.
"""

import dataclasses

import jax
import numpy as np
from scipy.special import expit

import twistjax as tj
from benchmarks import field, measure, mechanistic, problems
from twistjax._inspection import resuming
from twistjax._likelihood.learn import Learner
from twistjax._programs import runs
from twistjax._programs.loops import OnHost


def flu():
    sd, correlation = np.array([0.12, 0.19, 0.6]), [[1, 0.7, 0.3], [0.7, 1, 0.5], [0.3, 0.5, 1]]
    root = np.linalg.cholesky(correlation * np.outer(sd, sd))

    def at(u):
        beta, mu, rho = (u @ root.T).T
        return {"beta": 3.42 * np.exp(beta), "mu": 1.74 * np.exp(mu), "rho": expit(2.3 + rho)}

    return *field.flu()[:2], at, 3


def consett():
    """In coordinates that straighten its ridge."""

    def at(u):
        growth, reported, eta = np.exp(0.025 * u[:, 0]), np.exp(0.2 * u[:, 1]), expit(0.7 * u[:, 2])
        return {"beta": 2.26 * growth / eta, "rho": 0.034 * reported / eta, "eta": eta}

    return *field.consett()[:2], at, 3


def _log_normal(problem, **sds):
    model, ys = problem[:2]

    def at(u):
        pairs = zip(sds.items(), u.T, strict=True)
        return {name: float(model.params[name]) * np.exp(sd * own) for (name, sd), own in pairs}

    return model, ys, at, len(sds)


_NILE = {"step_variance": 0.8, "noise_variance": 0.2}
_LONDON = {"R0": 0.03, "sigma": 0.08, "gamma": 0.08, "iota": 0.4, "amplitude": 0.08}
_LONDON |= {"sigmaSE": 0.15, "rho": 0.03, "psi": 0.1}
REGIONS = {
    "Nile": lambda: _log_normal(problems.nile(), **_NILE),
    "plain Nile": lambda: _log_normal(problems.nile().bare(), **_NILE),
    "flu": flu,
    "Consett": consett,
    "London, 60 weeks": lambda: _log_normal(mechanistic.london(60), **_LONDON),
}


def compare(model, ys, at, p, n_points):
    model, series, _ = resuming(model, ys, None, None, gives_states=False)
    learner, random = Learner(tj.Tilt(several_modes=False)), np.random.default_rng(0)
    (k, n), settings = learner.batch_shape(model, series), learner.regional_settings(model, series)

    def seeds(*shape):
        return random.integers(2**32, size=(*shape, 2), dtype=np.uint32)

    def params(u):
        return model.params | jax.tree.map(np.float32, at(u))

    def learn(u, places):
        return learner.over(OnHost(1), model, series, seeds(), params(u), places)[0]

    def values(twist, u, settings=settings, k=k):
        u = np.tile(u, (k, 1))
        outcome = runs.batch(seeds(k), model, params(u), u, series, twist, settings)
        return outcome.brief.log_likelihoods.sum(1)

    def noise(twist, u):
        """A run that dies makes it infinite."""
        both = np.concatenate([values(twist, u), values(twist, u)])
        return n * both.var(ddof=1) if np.isfinite(both).all() else np.inf

    def spread(noises):
        return "{:.2g} to {:.3g}".format(*np.float32([min(noises), max(noises)]))

    points, sample = (random.normal(size=(m, p)).astype(np.float32) for m in (n_points, 200))
    zero = np.zeros((1, p), np.float32)
    central = learn(zero, zero)
    regional, seconds = measure.timed_on_cpu(learn, sample, sample)
    large = regional, zero[0], dataclasses.replace(settings, n_particles=k * n), 1
    took = [
        min(measure.timed_on_cpu(values, *inputs)[1] for _ in range(4))
        for inputs in (large[:2], large)
    ]
    return {
        "parameters": p,
        "own twist": spread([noise(learn(u[None], zero), u) for u in points]),
        "the centre's": spread([noise(central, u) for u in points]),
        "the region's": spread([noise(regional, u) for u in points]),
        "seconds to learn": seconds,
        "batch's time over one large run's": took[0] / took[1],
    }


def main():
    args = measure.arguments(__doc__, only={"nargs": "+", "choices": REGIONS})
    table = measure.Table("regions")
    for name in args.only or (["Nile"] if args.quick else REGIONS):
        table.add({"problem": name, **compare(*REGIONS[name](), 2 if args.quick else 8)})


if __name__ == "__main__":
    main()
