"""Simulated panels, and the exact answers for the Gompertz one. Tests use them too."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import twistjax as tj

POSITIVE = dict.fromkeys(["r", "sigma", "tau"], (0, None))


def _grow(key, p, x, t):
    x = 1.0 if x is None else x
    return x ** jnp.exp(-p["r"]) * jnp.exp(p["sigma"] * jax.random.normal(key))


def _count(p, x, y, t):
    return tj.logpmf.lognormal(y, x, p["tau"])


def gompertz(n_units, lengths=(40, 100), seed=0, r=0.1, sigma=0.1, tau=0.1):
    """The panel of Bretó, Ionides and King (2020) as a plain simulator, and data from it."""
    rng, data = np.random.default_rng(seed), {}
    for i in range(n_units):
        log_x = [0.0]
        for noise in rng.normal(0, sigma, rng.integers(*lengths, endpoint=True)):
            log_x.append(np.exp(-r) * log_x[-1] + noise)
        data[f"unit {i}"] = np.exp(rng.normal(log_x[1:], tau))
    model = tj.Model(_grow, _grow, _count, {"r": r, "sigma": sigma, "tau": tau})
    return tj.Panel(dict.fromkeys(data, model), shared=["r", "sigma"]), data


def kalman(data, r, sigma, tau):
    """Each unit's log-likelihood. `tau` is one number, or one for each unit."""
    logs = np.full((max(map(len, data.values())), len(data)), np.nan)
    for column, ys in zip(logs.T, data.values(), strict=True):
        column[: len(ys)] = np.log(ys)
    mean, variance, total = np.zeros((3, len(data)))
    for y in logs:
        mean, variance = np.exp(-r) * mean, np.exp(-2 * r) * variance + sigma**2
        spread, seen = variance + tau**2, ~np.isnan(y)
        miss = np.where(seen, y - mean, 0)
        total = total - np.where(seen, (np.log(2 * np.pi * spread) + miss**2 / spread) / 2 + y, 0)
        gain = seen * variance / spread
        mean, variance = mean + gain * miss, variance * (1 - gain)
    return total


def kalman_at(data, params):
    tau = np.array([params["tau"][unit] for unit in data], float)
    return kalman(data, float(params["r"]), float(params["sigma"]), tau)


def profiled(data, r, sigma):
    """The log-likelihood with each tau at its best, by grids that close in on it."""
    centre, width = np.full(len(data), np.log(0.05)), 4.0
    for _ in range(7):
        grid = centre + width * np.linspace(-1, 1, 9)[:, None]
        values = kalman(data, r, sigma, np.exp(grid))
        centre, width = np.take_along_axis(grid, values.argmax(0)[None], 0)[0], width / 4
    return values.max(0).sum()


def exact_fit(data):
    """The maximum; r and sigma there; and their standard errors."""

    def height(z):
        return profiled(data, *np.exp(z))

    z = optimize.minimize(lambda z: -height(z), np.log([0.1, 0.1]), method="Nelder-Mead").x
    steps = 0.01 * np.eye(2)
    hessian = [
        [
            height(z + a + b) - height(z + a - b) - height(z - a + b) + height(z - a - b)
            for a in steps
        ]
        for b in steps
    ]
    covariance = np.linalg.inv(-np.array(hessian) / 0.02**2)
    return height(z), np.exp(z), np.exp(z) * np.sqrt(np.diag(covariance))


def exact_interval(data, top, r):
    """The 95% profile interval of r, given the maximum and the r there."""

    def excess(r):
        best = optimize.minimize_scalar(lambda s: -profiled(data, r, s), bounds=(0.03, 0.3))
        return -best.fun - (top - 1.9207)

    return optimize.brentq(excess, r / 20, r, xtol=1e-5), optimize.brentq(
        excess, r, 9 * r, xtol=1e-5
    )


def _day(key, p, x, t):
    s, i = (p["n"] - 3, 3.0) if x is None else (x["s"], x["i"])
    first, second = jax.random.split(key)
    cases = tj.random.binomial(first, s, -jnp.expm1(-p["beta"] * i / p["n"]))
    return {"s": s - cases, "i": i + cases - tj.random.binomial(second, i, 0.25), "cases": cases}


def _reports(p, x, y, t):
    return tj.logpmf.poisson(y, p["rho"] * x["cases"] + 0.02)


def outbreaks(n_units, seed=0, beta=0.5):
    """SIR outbreaks in schools of 100 to 200, with one `beta` and their own reporting rates."""
    rng, models, data = np.random.default_rng(seed), {}, {}
    for unit in (f"school {i}" for i in range(n_units)):
        n, rho = float(rng.integers(100, 200)), rng.uniform(0.3, 0.7)
        s, i, reports = int(n) - 3, 3, []
        for _ in range(rng.integers(25, 35)):
            cases = rng.binomial(s, -np.expm1(-beta * i / n))
            s, i = s - cases, i + cases - rng.binomial(i, 0.25)
            reports.append(rng.poisson(rho * cases + 0.02))
        models[unit] = tj.Model(_day, _day, _reports, {"beta": beta, "rho": rho, "n": n})
        data[unit] = np.array(reports, float)
    return tj.Panel(models, shared=["beta"]), data
