"""The calls behind the files `states/ca942a2_*`, which that commit saved. Do not change them."""

import jax
import jax.numpy as jnp
import numpy as np

import twistjax as tj

KEY = jax.random.key(0)
YS = np.array([0.3, 1.4, 2.2, 0.9, -0.8, -1.9, 0.2, 1.7, 3.1, 1.2])
COUNTS = np.array([9.0, 14, 21, 25, 19, 12])

NORMAL = tj.Model(
    tj.Gaussian(lambda p, x, t: (0.0, 1.0)),
    tj.Gaussian(lambda p, x, t: (0.6 * x, 0.8)),
    lambda p, x, y, t: jax.scipy.stats.norm.logpdf(y, p["level"] + x),
    {"level": 0.0},
)
HERD = tj.Model(
    lambda key, p, x, t: 10.0,
    lambda key, p, x, t: tj.random.poisson(key, p["growth"] * x + 1),
    lambda p, x, y, t: tj.logpmf.poisson(y, x + 0.5),
    {"growth": 1.0},
)
PANEL, BY_UNIT = tj.Panel({"a": NORMAL, "b": NORMAL}, shared=["level"]), {"a": YS, "b": YS[:6] + 1}
PLAIN = {"method": tj.Bootstrap(), "n_particles": 1024, "progress": False}
GROWTHS = jnp.array([0.8, 1.0, 1.2])


def log_prior(p):
    return jax.scipy.stats.norm.logpdf(p["level"])


def chains(**options):
    return tj.pmmh(KEY, NORMAL, YS, log_prior, n_particles=32, progress=False, **options)


CHECKPOINTED = {
    "sweep": lambda path: tj.sweep(
        KEY, HERD, COUNTS, {"growth": GROWTHS}, checkpoint=path, progress=False
    ),
    "fit": lambda path: tj.maximize(KEY, NORMAL, YS, n_starts=1, checkpoint=path, **PLAIN),
    "panel_fit": lambda path: tj.maximize(
        KEY, PANEL, BY_UNIT, n_starts=1, checkpoint=path, **PLAIN
    ),
}
