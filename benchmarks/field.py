"""Models with small counts, jumps or slow states, written as their users would.

The data of Consett and of the NASDAQ are read from the installed pypomp and arch.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm

import twistjax as tj
from benchmarks import exact, published
from benchmarks.problems import Problem


def _leaving(key, n, rate, dt):
    return tj.random.binomial(key, n, -jnp.expm1(-rate * dt))


def _two_school_hours(key, p, x, s, dt):
    keys = jax.random.split(key, 3)
    caught = _leaving(keys[0], x["well"], p["beta"] * x["catching"] / 763, dt)
    to_bed = _leaving(keys[1], x["catching"], p["mu"], dt)
    up_again = _leaving(keys[2], x["in_bed"], 0.332467532, dt)
    change = {"well": -caught, "catching": caught - to_bed, "in_bed": to_bed - up_again}
    return jax.tree.map(jnp.add, x, change)


@functools.cache
def flu():
    """The boys in bed with influenza each day, in a school of 763 (BMJ, 4 March 1978)."""
    day = tj.substeps(_two_school_hours, n_steps=12)
    model = tj.Model(
        day.after(lambda key, p, x, t: {"well": 762.0, "catching": 1.0, "in_bed": 0.0}),
        day,
        lambda p, x, y, t: tj.logpmf.poisson(y, p["rho"] * x["in_bed"] + 1e-6),
        {"beta": 3.409493, "mu": 1.981018, "rho": 0.990263},
    )
    in_bed = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]
    return Problem(model, np.array(in_bed, float), -73.57)


def _consett_day(key, p, x, s, dt):
    first, second = jax.random.split(key)
    caught = _leaving(first, x["s"], p["beta"] * x["i"] / 38_000, dt)
    over = _leaving(second, x["i"], 2.0, dt)
    return jax.tree.map(jnp.add, x, {"s": -caught, "i": caught - over, "cases": over})


@functools.cache
def consett():
    """Measles in 1948, under the SIR model of King and Ionides's course, at its best fit."""
    rows = published.table("uk_measles/measles.csv.gz")
    reports = rows.loc[(rows["unit"] == "Consett") & (rows["date"] >= "1948"), "cases"]
    week = tj.substeps(_consett_day, n_steps=7, reset="cases")
    model = tj.Model(
        week.after(
            lambda key, p, x, t: {"s": jnp.round(38_000 * p["eta"]), "i": 1.0, "cases": 0.0}
        ),
        week,
        lambda p, x, y, t: tj.logpmf.negative_binomial(y, p["rho"] * x["cases"], 10.0),
        {"beta": 3.788053, "rho": 0.05785164, "eta": 0.5884615},
    )
    return Problem(model, reports.to_numpy(float)[:42], -104.36)


def _trading_day(key, p, x, t):
    walk, shock = jax.random.normal(key, (2,))
    leverage, level = x[0] + p["drift"] * walk, x[1]
    surprise = p["yesterday"][t] * jnp.exp(-level / 2)
    noise = jnp.tanh(leverage) * surprise + shock / jnp.cosh(leverage)
    return leverage, p["mu"] + p["phi"] * (level - p["mu"]) + p["sd"] * noise


@functools.cache
def leverage():
    """The NASDAQ's volatility from 2002 to 2012, with a leverage that wanders (Bretó, 2014)."""
    from arch.data import nasdaq

    returns = 100 * np.diff(np.log(nasdaq.load().loc["2002":"2012", "Adj Close"]))
    returns -= returns.mean()
    model = tj.Model(
        lambda key, p, x, t: _trading_day(key, p, (0.0, p["mu"]), t),
        _trading_day,
        lambda p, x, y, t: norm.logpdf(y, 0, jnp.exp(x[1] / 2)),
        {
            "drift": 0.0111,
            "mu": 0.3,
            "phi": 0.982,
            "sd": 0.176,
            "yesterday": np.r_[0, returns[:-1]],
        },
    )
    return Problem(model, returns, -4536.45)


def _day_with_jumps(key, p, x, t):
    keys = jax.random.split(key, 3)
    jump = jnp.where(jax.random.bernoulli(keys[0], p["chance"]), jax.random.normal(keys[1]), 0)
    return x + p["jump"] * jump + p["sd"] * jax.random.normal(keys[2])


@functools.cache
def jumps():
    """500 days of the price of oil, as a random walk with rare jumps."""
    model = tj.Model(
        lambda key, p, x, t: 3 * jax.random.normal(key),
        _day_with_jumps,
        lambda p, x, y, t: norm.logpdf(y, x, p["noise"]),
        {"sd": 1.2, "chance": 0.06, "jump": 4.0, "noise": 0.6},
    )
    returns = tj.datasets.wti()
    return Problem(model, np.cumsum(returns[~np.isnan(returns)][-500:]), -987.9707)


def simulated(model, length, observe, data_set=0):
    ys = tj.models.simulate(jax.random.key(1000 + data_set), model, length, observe)[1]
    return Problem(model, ys, None)


def _day_in_a_ring(key, p, x, s, dt):
    first, second = jax.random.split(key)
    met = x["i"] + p["coupling"] * (jnp.roll(x["i"], 1) + jnp.roll(x["i"], -1))
    caught = _leaving(first, x["s"], p["beta"] * met / 5000, dt)
    over = _leaving(second, x["i"], p["gamma"], dt)
    return jax.tree.map(jnp.add, x, {"s": -caught, "i": caught - over, "cases": caught})


def _ring_start(key, p, x, t):
    infected = jnp.zeros(6).at[0].set(10)
    return {"s": 5000 - infected, "i": infected, "cases": jnp.zeros(6)}


@functools.cache
def ring(data_set=0):
    """Six towns of 5,000 that infect their neighbours, with weekly negative binomial reports."""
    week = tj.substeps(_day_in_a_ring, n_steps=7, reset="cases")
    model = tj.Model(
        week.after(_ring_start),
        week,
        lambda p, x, y, t: tj.logpmf.negative_binomial(y, 0.5 * x["cases"] + 0.1, 20.0).sum(),
        {"beta": 1.6, "gamma": 1.0, "coupling": 0.02},
    )

    def observe(key, p, x, t):
        return tj.random.negative_binomial(key, 0.5 * x["cases"] + 0.1, 20.0)

    return simulated(model, 30, observe, data_set)


def _events_of_a_day(key, p, x, t):
    def event(state):
        key, clock, size = state
        key, when, which = jax.random.split(key, 3)
        birth, death = p["birth"], p["death"] * size
        clock += jax.random.exponential(when) / (birth + death)
        change = jnp.where(jax.random.uniform(which) * (birth + death) < birth, 1, -1)
        return key, clock, size + change * (clock < 1)

    return lax.while_loop(lambda state: state[1] < 1, event, (key, 0.0, x))[2]


@functools.cache
def gillespie(data_set=0):
    """Immigration and death, event by event."""
    model = tj.Model(
        lambda key, p, x, t: 10.0,
        _events_of_a_day,
        lambda p, x, y, t: tj.logpmf.poisson(y, x + 0.1),
        {"birth": 3.0, "death": 0.3},
    )
    return simulated(model, 50, lambda key, p, x, t: tj.random.poisson(key, x + 0.1), data_set)


def _day_of_agents(key, p, x, t):
    return jax.random.bernoulli(key, jnp.where(x, p["stay"], 0.01 + p["catch"] * x.mean()))


@functools.cache
def agents(data_set=0):
    """50 agents who are each ill or not, of whom a noisy count is seen."""
    model = tj.Model(
        lambda key, p, x, t: jax.random.bernoulli(key, 0.2, (50,)),
        _day_of_agents,
        lambda p, x, y, t: norm.logpdf(y, x.sum(), 2.0),
        {"stay": 0.8, "catch": 0.35},
    )
    return simulated(model, 40, lambda key, p, x, t: x.sum() + 2 * jax.random.normal(key), data_set)


@functools.cache
def circle(n_units, data_set=0):
    """Correlated Brownian motions on a circle, each seen with noise."""
    apart = abs(np.arange(n_units)[:, None] - np.arange(n_units))
    mixing, eye = 0.4 ** np.minimum(apart, n_units - apart), np.eye(n_units)

    def step(key, p, x, t):
        return (0 if x is None else x) + p["mixing"] @ jax.random.normal(key, (n_units,))

    model = tj.Model(step, step, lambda p, x, y, t: norm.logpdf(y, x).sum(), {"mixing": mixing})
    rng, variance = np.random.default_rng(data_set), mixing @ mixing
    ys = np.cumsum(rng.normal(size=(50, n_units)) @ mixing, 0) + rng.normal(size=(50, n_units))
    return Problem(model, ys, exact.kalman(ys, np.zeros(n_units), variance, eye, variance, eye)[0])
