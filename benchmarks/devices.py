"""Time every kind of call on whatever device JAX has, and check each answer.

The Nile and the panel are checked against the Kalman filter, and flu against long bootstrap runs.
The cholera series is simulated, and its calls are checked against each other.
"""

import functools
import platform
import sys

import jax
import numpy as np

import twistjax as tj
from benchmarks import exact, field, measure, panel_problems, posteriors, tolerance

KEYS, QUIET = jax.random.split(jax.random.key(0), 2), {"progress": False}
ROUNDING = 1e-5  # of a log-likelihood: float32's, summed over the series
FLU = -73.57, 0.1  # the log-likelihood at the course's estimate, and its standard error
FLU_EVIDENCE = -77.95, 0.02  # from the posteriors of `benchmarks.posteriors`


def agrees(value, error, truth, its_error=0.0):
    allowed = 4 * np.hypot(error, its_error) + ROUNDING * np.abs(truth)
    return bool(np.all(abs(np.asarray(value, float) - truth) <= allowed))


def is_estimate(*truth):
    return lambda fit: agrees(fit.log_likelihood, fit.standard_error, *truth)


def has_evidence(*truth):
    return lambda found: (
        found.reliable and agrees(found.log_evidence, found.log_evidence_se, *truth)
    )


def sampling(problem, n):
    inputs = problem.model, problem.ys, problem.log_prior
    return lambda key: tj.posterior(key, *inputs, n_samples=n, **problem.options)


def call(f, *inputs, **options):
    return lambda key: f(key, *inputs, **QUIET | options)


def nile(quick):
    problem, (points, truths) = posteriors.nile(), tolerance.nile_grid(3 if quick else 20)
    inputs, is_near = (problem.model, problem.ys), truths > truths.max() - 3

    def kalman(p):
        steps, noise = (float(p[name]) for name in ("step_variance", "noise_variance"))
        return exact.kalman(problem.ys, 1000, 1e5, 1, steps, noise)[0]

    def is_swept(fits):
        errors = (fits.log_likelihood - truths)[is_near]
        return not fits.stopped_early[is_near].any() and agrees(errors, 0.1, 0)

    def is_fitted(fit):
        return kalman(fit.params) > truths.max() - 0.05 and is_estimate(kalman(fit.params))(fit)

    loose = {"tolerance": 0.3} if quick else {}
    yield "estimate", call(tj.estimate, *inputs, **loose), is_estimate(kalman(problem.model.params))
    yield "sweep", call(tj.sweep, *inputs, points, tolerance=0.1, within=3), is_swept
    if not quick:
        yield "maximize", call(tj.maximize, *inputs, **problem.options), is_fitted
        evidence = posteriors.nile_on_a_grid(problem)[2]
        yield "posterior", sampling(problem, 1000), has_evidence(evidence)


def flu(quick):
    (model, ys), problem = field.flu()[:2], posteriors.flu()
    factors = np.linspace(0.5, 1.45, 20)  # the eleventh is 1
    points = tj.grid(**{name: model.params[name] * factors for name in ("beta", "mu")})

    def is_swept(fits):
        return agrees(fits.log_likelihood[210], fits.standard_error[210], *FLU)

    def is_fitted(fit):
        again = tj.estimate(KEYS[0], model.replace(params=fit.params), ys, **QUIET)
        is_high = fit.log_likelihood > FLU[0] - 4 * FLU[1]
        return is_high and is_estimate(again.log_likelihood, again.standard_error)(fit)

    yield "estimate", call(tj.estimate, model, ys), is_estimate(*FLU)
    yield "sweep", call(tj.sweep, model, ys, points, tolerance=0.1, within=3), is_swept
    yield "maximize", call(tj.maximize, problem.model, ys, **problem.options), is_fitted
    yield "posterior", sampling(problem, 1000), has_evidence(*FLU_EVIDENCE)


def cholera(quick):
    model = tj.models.cholera([1890, 1942], [2.4e6, 4.3e6])
    ys, plain = tj.models.simulate(KEYS[0], model, 600)[1], {"method": tj.Bootstrap()}
    long = tj.estimate(jax.random.key(1), model, ys, n_particles=20_000, **plain, **QUIET)
    truth, sd = (long.log_likelihood, long.standard_error), 2 * np.std(long.replicates, ddof=1)

    def is_a_run(run):
        """A quarter of the particles have twice the sd, and a log is low by half its variance."""
        return agrees(run.log_likelihood + sd**2 / 2, sd, *truth)

    run = functools.partial(tj.particle_filter, model=model, observations=ys, n_particles=5000)
    yield "one run of 5,000, 600 months", run, is_a_run
    yield "estimate", call(tj.estimate, model, ys, tolerance=0.5), is_estimate(*truth)

    # On five years, with a flat prior: plain runs on a grid are the reference.
    ys, taus, free = ys[:60], np.linspace(0.1, 0.5, 17), {"free": ["tau"]}
    grid = tj.sweep(jax.random.key(1), model, ys, {"tau": taus}, tolerance=0.2, **plain, **QUIET)
    levels, free["bounds"] = np.asarray(grid.log_likelihood, float), {"tau": (0.1, 0.5)}
    is_near = levels > levels.max() - 3

    def is_swept(fits):
        return agrees(fits.log_likelihood[is_near], 0.2, levels[is_near], 0.2)

    sweep = call(tj.sweep, model, ys, {"tau": taus}, tolerance=0.2, within=3)
    yield "sweep, 60 months", sweep, is_swept
    yield (
        "maximize, 60 months",
        call(tj.maximize, model, ys, **free),
        is_estimate(levels.max(), 0.2),
    )
    sample = call(tj.posterior, model, ys, lambda p: -np.log(0.4), n_samples=400, **free)
    yield (
        "posterior, 60 months",
        sample,
        has_evidence(np.logaddexp.reduce(levels) - np.log(16), 0.1),
    )


def panel(quick):
    whole, data = panel_problems.gompertz(2 if quick else 50)
    check = is_estimate(np.sum(panel_problems.kalman_at(data, whole.params)))
    yield "estimate", call(tj.estimate, whole, data, tolerance=1.0 if quick else 0.1), check


PROBLEMS = {"Nile": nile, "flu": flu, "cholera": cholera, "panel": panel}


def main():
    args = measure.arguments(__doc__, only={"nargs": "+", "choices": PROBLEMS})
    table = measure.Table("devices")
    print(
        f"{jax.devices()[0].device_kind} ({platform.machine()}), JAX {jax.__version__}, "
        f"{jax.numpy.result_type(float)}. Seconds by the clock.\n"
    )
    for name in args.only or (["Nile", "panel"] if args.quick else PROBLEMS):
        for kind, f, check in PROBLEMS[name](args.quick):
            results, seconds = zip(*(measure.timed(f, key) for key in KEYS), strict=True)
            row = {"call": f"{name}: {kind}", "first call": seconds[0], "second": seconds[1]}
            table.add(row | {"agrees": "yes" if all(map(check, results)) else "NO"})
    if any(row["agrees"] != "yes" for row in table.rows):
        sys.exit("An answer disagrees with its reference.")


if __name__ == "__main__":
    main()
