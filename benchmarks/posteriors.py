"""`posterior`, `predict` and NumPyro: against exact answers, against `pmmh`, and in coverage.

Seconds are those of the CPU, over all threads. Each row of "speed" begins with empty caches.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.stats import beta, norm
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import twistjax as tj
from benchmarks import field, measure, ward
from twistjax._posteriors import diagnostics
from twistjax.numpyro import ParticleNUTS, observe

KEY, POSITIVE = jax.random.key(0), (0, None)


class Problem:
    """A model and its data, with a NumPyro distribution for each free entry."""

    def __init__(self, model, ys, priors, bounds):
        self.model, self.ys, self.priors = model, ys, priors
        self.options = {"free": list(priors), "bounds": bounds, "progress": False}

    def log_prior(self, p):
        return sum(law.log_prob(p[name]) for name, law in self.priors.items())

    def sample(self, sampler, **options):
        return sampler(KEY, self.model, self.ys, self.log_prior, **options, **self.options)

    def in_numpyro(self):
        drawn = {name: numpyro.sample(name, law) for name, law in self.priors.items()}
        observe("ys", self.model.replace(params=self.model.params | drawn), self.ys)


def nile():
    priors = {"step_variance": dist.Exponential(2e-4), "noise_variance": dist.Exponential(2e-5)}
    bounds = dict.fromkeys(priors, POSITIVE)
    return Problem(tj.models.local_level(), tj.datasets.nile(), priors, bounds)


def nile_on_a_grid(problem):
    axes = np.geomspace(10, 4e4, 100), np.geomspace(3e3, 5e4, 100)
    points = tj.grid(**dict(zip(problem.priors, axes, strict=True)))
    models = jax.vmap(lambda p: tj.models.local_level(**p))(points)
    values = jax.vmap(tj.models.kalman_log_likelihood, (0, None))(models, problem.ys)
    values = np.asarray(values + problem.log_prior(points), float)
    masses = np.exp(values) * np.prod([*points.values()], 0) * np.log(4e3) * np.log(50 / 3) / 99**2
    return jax.device_get(points), masses / masses.sum(), np.log(masses.sum())


def counts():
    scaled = dist.TransformedDistribution(
        dist.Beta(2, 3), dist.transforms.AffineTransform(0, 0.8, dist.constraints.unit_interval)
    )
    return Problem(
        ward.MODEL, ward.REPORTS, {"stay": dist.Beta(4, 3), "catch": scaled}, ward.BOUNDS
    )


def flu():
    model, ys = field.flu()[:2]
    model = model.replace(params={"beta": 3.0, "mu": 1.5, "rho": 0.9})
    priors = {
        "beta": dist.LogNormal(1, 0.5),
        "mu": dist.LogNormal(0.5, 0.5),
        "rho": dist.Beta(8, 2),
    }
    return Problem(model, ys, priors, {"beta": POSITIVE, "mu": POSITIVE, "rho": (0, 1)})


def chains_of(kernel, n_samples, n_chains=2):
    options = {"num_chains": n_chains, "chain_method": "vectorized", "progress_bar": False}
    chains = MCMC(kernel, num_warmup=min(n_samples, 300), num_samples=n_samples, **options)
    chains.run(KEY)
    return jax.device_get(chains.get_samples(group_by_chain=True))


def against_grids(n_samples, routes):
    table = measure.Table("posterior_grids")
    for name, problem in (("Nile", nile()), ("counts", counts())):
        points, weights, evidence = nile_on_a_grid(problem) if name == "Nile" else ward.posterior()
        for route in routes:
            if route == "posterior":
                result = problem.sample(tj.posterior, n_samples=n_samples)
                samples, error = result.samples, float(result.log_evidence) - evidence
            else:
                samples, error = chains_of(ParticleNUTS(problem.in_numpyro), n_samples // 2), np.nan
            for entry, values in points.items():
                mean, draws = weights @ values, np.asarray(samples[entry])
                sd = np.sqrt(weights @ (values - mean) ** 2)
                table.add(
                    {"problem": name, "route": route, "parameter": entry}
                    | {"error in sds": (draws.mean() - mean) / sd, "sd ratio": draws.std() / sd}
                    | {"evidence's error": error}
                )


def speed(names, n_samples, routes):
    table = measure.Table("posterior_speed")
    for name in names:
        for route in routes:
            jax.clear_caches()
            problem = {"nile": nile, "flu": flu}[name]()
            if route == "numpyro":
                samples, seconds = measure.timed_on_cpu(
                    chains_of, ParticleNUTS(problem.in_numpyro), n_samples
                )
            else:
                result, seconds = measure.timed_on_cpu(
                    problem.sample, getattr(tj, route), n_samples=n_samples
                )
                samples = jax.device_get(result.samples)
            if route == "posterior":
                ess = float(result.ess) if result.reliable else np.nan
            else:
                ess = min(map(diagnostics.ess, samples.values()))
            moments = ", ".join(f"{k} {a.mean():.4g} ± {a.std():.3g}" for k, a in samples.items())
            table.add(
                {"problem and route": f"{name.title()}, {route}", "ESS": ess, "seconds": seconds}
                | {"ESS per second": ess / seconds, "posterior": moments}
            )


def sir_prior(p):
    rates = jnp.log(jnp.array([p["beta"], p["gamma"]]))
    densities = norm.logpdf(rates, np.log([0.5, 0.2]), 0.25) - rates
    return densities.sum() + beta.logpdf(p["reporting"], 6, 4)


def coverage(n_data_sets, length=30, ahead=5):
    """Of 90% intervals, on epidemics drawn from the prior."""
    bounds, model = {"beta": POSITIVE, "gamma": POSITIVE, "reporting": (0, 1)}, tj.models.sir()
    options = {"n_samples": 400, "free": list(bounds), "bounds": bounds, "progress": False}

    def covers(draws, truth):
        return np.quantile(draws, 0.05) <= truth <= np.quantile(draws, 0.95)

    def study(i):
        rng, keys = np.random.default_rng(i), jax.random.split(jax.random.key(i), 5)
        rates = np.exp(rng.normal(np.log([0.5, 0.2]), 0.25))
        truth = dict(zip(bounds, [*rates, rng.beta(6, 4)], strict=True))
        states, ys = tj.models.simulate(keys[0], tj.models.sir(**truth), length + ahead)
        result = tj.posterior(keys[1], model, ys[:length], sir_prior, **options)
        sizes = {"n_paths": 200, "n_steps": ahead}
        paths = tj.predict(keys[2], model, ys[:length], result, **sizes, progress=False)
        fixed = tj.models.sir(**{name: np.median(a) for name, a in result.samples.items()})
        state = tj.particle_filter(keys[3], fixed, ys[:length], n_particles=1024).state
        narrow = tj.forecast(keys[4], fixed, state, **sizes)
        return (
            {"reliable": bool(result.reliable)}
            | {name: covers(result.samples[name], value) for name, value in truth.items()}
            | {"predict, reports": covers(paths.observations[:, -1], ys[-1])}
            | {"forecast, reports": covers(narrow.observations[:, -1], ys[-1])}
            | {"predict, infected": covers(paths.states["infected"][:, -1], states["infected"][-1])}
            | {
                "forecast, infected": covers(
                    narrow.paths["infected"][:, -1], states["infected"][-1]
                )
            }
        )

    rows = [study(i) for i in range(n_data_sets)]
    totals = {name: int(sum(row[name] for row in rows)) for name in rows[0]}
    measure.Table("posterior_coverage").add({"data sets": n_data_sets, **totals})


def hierarchy(n_samples, n_series=8, length=30):
    """Series with a common prior on their noise, against NUTS on the Kalman likelihood."""
    rng = np.random.default_rng(0)
    noises = np.exp(rng.normal(9.5, 0.5, n_series))
    series = [
        tj.models.simulate(jax.random.key(i), tj.models.local_level(noise_variance=v), length)[1]
        for i, v in enumerate(noises)
    ]

    def levels():
        mean, sd = (
            numpyro.sample("mean", dist.Normal(9, 1)),
            numpyro.sample("sd", dist.HalfNormal()),
        )
        z = numpyro.sample("z", dist.Normal().expand([n_series]))
        return jnp.exp(mean + sd * z)

    def filtered():
        for i, noise in enumerate(levels()):
            observe(f"y{i}", tj.models.local_level(noise_variance=noise), series[i], n_particles=64)

    def exact():
        def one(noise, ys):
            return tj.models.kalman_log_likelihood(tj.models.local_level(noise_variance=noise), ys)

        numpyro.factor("ys", jax.vmap(one)(levels(), jnp.stack(series)).sum())

    ours, seconds = measure.timed_on_cpu(chains_of, ParticleNUTS(filtered), n_samples)
    truth, table = chains_of(NUTS(exact), 4 * n_samples), measure.Table("posterior_hierarchy")
    for name in ours:
        for i in np.ndindex(ours[name].shape[2:]):
            a, b = ours[name][:, :, *i], truth[name][:, :, *i]
            table.add(
                {"site": f"{name}{list(i) or ''}", "error in sds": (a.mean() - b.mean()) / b.std()}
                | {"sd ratio": a.std() / b.std(), "R-hat": diagnostics.r_hat(a)}
                | {"ESS": diagnostics.ess(a), "seconds": seconds}
            )


def main():
    parts, routes = ("grids", "speed", "coverage", "hierarchy"), ("posterior", "pmmh", "numpyro")
    args = measure.arguments(
        __doc__,
        only={"nargs": "+", "choices": parts, "default": ["speed"]},
        routes={"nargs": "+", "choices": routes, "default": routes},
        problems={"nargs": "+", "choices": ("nile", "flu"), "default": ("nile", "flu")},
        samples={"type": int, "default": 1000},
        sets={"type": int, "default": 100},
    )
    if args.quick:
        return against_grids(100, ["posterior"])
    if "grids" in args.only:
        against_grids(4 * args.samples, [route for route in args.routes if route != "pmmh"])
    if "speed" in args.only:
        speed(args.problems, args.samples, args.routes)
    if "coverage" in args.only:
        coverage(args.sets)
    if "hierarchy" in args.only:
        hierarchy(args.samples)


if __name__ == "__main__":
    main()
