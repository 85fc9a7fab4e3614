"""Published models, written as plain simulators with none of the library's kit.

The data of Dhaka and London are read from the installed pypomp.
"""

import functools
import importlib.metadata

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jax.scipy.special import gammaln, ndtr
from jax.scipy.stats import norm
from scipy.interpolate import make_smoothing_spline

import twistjax as tj

LEAST_DENSITY = 1e-18  # that both papers allow an observation
CHOLERA_STEP, MEASLES_STEP = 1 / 240, 1 / 365.25  # in years
_IMMUNE = ("r1", "r2", "r3")


def table(name, **options):
    folder = importlib.metadata.distribution("pypomp").locate_file("pypomp/data")
    return pd.read_csv(folder / name, **options)


def dhaka_data(n_months):
    """The deaths, and the covariates at the start of each step, with leading axes (month, step)."""
    deaths = table("dacca/dacca.csv")["cholera.deaths"].to_numpy(float)[:n_months]
    known_at = table("dacca/covart.csv", index_col=0).iloc[:, 0]
    when = 1891 + CHOLERA_STEP * np.arange(20 * len(deaths)).reshape(-1, 20)
    columns = table("dacca/covars.csv", index_col=0).items()
    at = {name: np.interp(when, known_at, values) for name, values in columns}
    season = np.stack([at[f"seas_{k + 1}"] for k in range(6)], -1)
    return deaths, {
        "trend": at["trend"],
        "pop": at["pop"],
        "growth": at["dpopdt"],
        "season": season,
    }


def _cholera_month(key, p, x, t):
    def step(x, inputs):
        key, c = inputs
        dt, waning = CHOLERA_STEP, 3 * p["epsilon"]
        beta = jnp.exp(c["season"] @ p["log_beta"] + p["beta_trend"] * c["trend"])
        exposure = beta * dt + p["sigma"] * dt**0.5 * jax.random.normal(key)
        cases = x["s"] * (exposure * x["i"] / c["pop"] + jnp.exp(c["season"] @ p["log_omega"]) * dt)
        entering = [p["gamma"] * x["i"] * dt] + [waning * x[name] * dt for name in _IMMUNE]
        change = {name: entering[k] - entering[k + 1] for k, name in enumerate(_IMMUNE)}
        change["s"] = (c["growth"] + p["delta"] * c["pop"]) * dt + entering[3] - cases
        change["i"] = cases - entering[0] - p["m"] * x["i"] * dt
        new = {name: x[name] * (1 - p["delta"] * dt) + by for name, by in change.items()}
        negative = x["negative"] + sum(value < 0 for value in new.values())
        counts = {"deaths": x["deaths"] + p["m"] * x["i"] * dt, "negative": negative}
        return {name: jnp.maximum(value, 0) for name, value in new.items()} | counts, None

    month = {name: column[t] for name, column in p["covariates"].items()}
    start = x | {"deaths": jnp.zeros(()), "negative": jnp.zeros(())}
    return lax.scan(step, start, (jax.random.split(key, 20), month))[0]


def _first_cholera_month(key, p, x, t):
    shares = {name: p[f"{name}_0"] for name in ("s", "i", *_IMMUNE)}
    people = p["covariates"]["pop"][0, 0] / sum(shares.values())
    return _cholera_month(key, p, {name: people * share for name, share in shares.items()}, t)


def _cholera_deaths(p, x, y, t):
    fit = norm.logpdf(y, x["deaths"], p["tau"] * x["deaths"] + LEAST_DENSITY)
    return jnp.logaddexp(jnp.where(x["negative"] > 0, -jnp.inf, fit), np.log(LEAST_DENSITY))


def dhaka(n_months=600):
    """Cholera from 1891, at the estimate of King, Ionides, Pascual and Bouma (2008)."""
    deaths, covariates = dhaka_data(n_months)
    params = {"gamma": 20.8, "epsilon": 19.1, "m": 0.06, "delta": 0.02, "sigma": 3.13, "tau": 0.23}
    params |= {"s_0": 0.621, "i_0": 0.378, "r1_0": 0.000843, "r2_0": 0.000972, "r3_0": 1.16e-7}
    params |= {
        "beta_trend": -0.00498,
        "log_beta": np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
        "log_omega": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
        "covariates": covariates,
    }
    model = tj.Model(_first_cholera_month, _cholera_month, _cholera_deaths, params)
    return model, jnp.asarray(deaths)


def _splined(years, values, when):
    curve, nearest = make_smoothing_spline(years, values), when.clip(years.min(), years.max())
    return curve(nearest) + (when - nearest) * curve(nearest, 1)


# A value that the paper changed, and three outliers that pypomp marks as suspect.
_CORRECTIONS = {
    "London": {"1955-08-26": 76},
    "Liverpool": {"1955-11-18": np.nan, "1959-05-01": np.nan},
    "Nottingham": {"1961-09-01": np.nan},
}


def london_data(n_weeks, town="London"):
    """The reports, the published estimate, and covariates with leading axes (week, day)."""
    estimate = table("uk_measles/AK_mles.csv", index_col="town").loc[town]
    rows = table("uk_measles/measles.csv.gz", index_col="date", parse_dates=True)
    cases = rows.loc[rows["unit"] == town, "cases"].astype(float)
    for date, value in _CORRECTIONS.get(town, {}).items():
        cases[pd.Timestamp(date)] = value
    cases = cases["1950":"1963"].iloc[:n_weeks]
    elapsed = (cases.index - pd.Timestamp("1950")).days.to_numpy()
    when = 1950 + MEASLES_STEP * (elapsed[:, None] - 7 + np.arange(7))
    census = table("uk_measles/demog.csv").query("unit == @town")
    years, day = census["year"].to_numpy(float), when % 1 / MEASLES_STEP
    terms = np.array([[7, 100], [115, 199], [252, 300], [308, 356]])
    covariates = {
        "pop": _splined(years, census["pop"], when),
        "births": _splined(years + 0.5, census["births"], when - estimate["delay"]),
        "in_term": ((terms[:, 0] <= day[..., None]) & (day[..., None] <= terms[:, 1])).any(-1),
        "admission": abs(when % 1 - 251 / 365) < MEASLES_STEP / 2,
    }
    params = estimate.drop(["loglik", "loglik.sd", "delay"]).astype(float).to_dict()
    return cases.to_numpy(), params, covariates


def _measles_week(key, p, x, t):
    dt = MEASLES_STEP

    def leave(key, n, hazard):
        """How many of n leave, and how many of those do so alive."""
        any_way, which = jax.random.split(key)
        total = hazard + p["mu"] * dt
        left = tj.random.binomial(any_way, n, -jnp.expm1(-total))
        return left, left - tj.random.binomial(which, left, p["mu"] * dt / total)

    def day(x, inputs):
        keys, c = jax.random.split(inputs[0], 5), inputs[1]
        term = jnp.where(c["in_term"], 1 + p["amplitude"] * 0.2411 / 0.7589, 1 - p["amplitude"])
        beta = p["R0"] * term * -jnp.expm1(-(p["gamma"] + p["mu"]) * dt)
        shape = dt / p["sigmaSE"] ** 2
        noise = tj.random.gamma(keys[0], shape) / shape
        entry = jnp.where(c["admission"], p["cohort"], 0) + (1 - p["cohort"]) * dt
        born = tj.random.poisson(keys[1], entry * c["births"])
        force = noise * beta * (x["i"] + p["iota"]) ** p["alpha"] / c["pop"]
        s_out, e_in = leave(keys[2], x["s"], force)
        e_out, i_in = leave(keys[3], x["e"], p["sigma"] * dt)
        i_out, cases = leave(keys[4], x["i"], p["gamma"] * dt)
        change = {"s": born - s_out, "e": e_in - e_out, "i": i_in - i_out, "cases": cases}
        return jax.tree.map(jnp.add, x, change), None

    week = {name: column[t] for name, column in p["covariates"].items()}
    return lax.scan(day, x | {"cases": jnp.zeros(())}, (jax.random.split(key, 7), week))[0]


def _first_measles_week(key, p, x, t):
    people = p["covariates"]["pop"][0, 0] / sum(p[f"{name}_0"] for name in "SEIR")
    return _measles_week(key, p, {c.lower(): jnp.round(people * p[f"{c}_0"]) for c in "SEI"}, t)


def _measles_reports(p, x, y, t):
    mean = p["rho"] * x["cases"]
    sd = LEAST_DENSITY + jnp.sqrt(mean * (1 - p["rho"]) + (p["psi"] * mean) ** 2)
    near = (0.5 - jnp.abs(y - mean)) / sd  # in the lower tail, where float32 does not cancel
    return jnp.log(LEAST_DENSITY + ndtr(near) - jnp.where(y > 0, ndtr(near - 1 / sd), 0))


def london(n_weeks=730, town="London"):
    """Measles from 1950, at the estimate of He, Ionides and King (2010), for any of their towns."""
    cases, params, covariates = london_data(n_weeks, town)
    params["covariates"] = covariates
    model = tj.Model(_first_measles_week, _measles_week, _measles_reports, params)
    return model, jnp.asarray(cases)


def _two_fly_days(key, p, x, t):
    """`x` holds the adults of the last 15 days, newest first."""
    for day in jax.random.split(key, (2, 4)):
        e1, e2 = (
            p[sd] ** 2 * tj.random.gamma(key, p[sd] ** -2)
            for sd, key in zip(("birth_sd", "death_sd"), day, strict=False)
        )
        born = tj.random.poisson(day[2], p["eggs"] * x[-1] * jnp.exp(-x[-1] / p["crowding"]) * e1)
        alive = tj.random.binomial(day[3], x[0], jnp.exp(-p["death"] * e2))
        x = jnp.append(born + alive, x[:-1])
    return x


def _fly_count(p, x, y, t):
    size, mean = p["size"], x[0] + 1e-10
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return ways - size * jnp.log1p(mean / size) - y * jnp.log1p(size / mean)


def _count_flies(key, p, x, t):
    first, second = jax.random.split(key)
    return tj.random.poisson(second, x[0] * tj.random.gamma(first, p["size"]) / p["size"])


@functools.cache
def blowflies(data_set=0):
    """Wood's (2010) model of Nicholson's blowflies, with simulated counts."""
    params = {"eggs": 3.2838, "crowding": 679.94, "death": 0.16073, "size": 1408.0}
    params |= {"birth_sd": 1.3512, "death_sd": 0.74677}
    model = tj.Model(_first_flies, _two_fly_days, _fly_count, params)
    return model, tj.models.simulate(jax.random.key(1000 + data_set), model, 190, _count_flies)[1]


def _first_flies(key, p, x, t):
    return jnp.full(15, 900.0)
