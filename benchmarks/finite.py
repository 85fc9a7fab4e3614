"""A three-state model, for which everything about a twisted filter can be computed exactly."""

import jax
import jax.numpy as jnp
import numpy as np

import twistjax as tj
from benchmarks import exact

FIRST = np.array([0.5, 0.3, 0.2])
MOVES = np.array([[0.7, 0.2, 0.1], [0.2, 0.5, 0.3], [0.1, 0.3, 0.6]])
EMISSIONS = np.array([[0.7, 0.2, 0.1], [0.25, 0.5, 0.25], [0.1, 0.2, 0.7]])
OBSERVATIONS = np.array([0, 2, 2, 1])
POTENTIALS = EMISSIONS[:, OBSERVATIONS].T
POOR_TWIST = np.array([[0.3, 0.5, 1.0], [1.0, 0.4, 0.25], [0.3, 1.0, 0.5], [1.0, 0.3, 0.6]])

LOG_INCREMENTS, LAWS = exact.forward(FIRST, lambda t: MOVES, POTENTIALS)


def _draw(key, chances):
    u = jax.random.uniform(key)
    return (u > chances[0]).astype(jnp.int32) + (u > chances[0] + chances[1]).astype(jnp.int32)


MODEL = tj.Model(
    lambda key, p, x, t: _draw(key, p["first"]),
    lambda key, p, x, t: _draw(key, p["moves"][x]),
    lambda p, x, y, t: jnp.log(p["emissions"][x, y]),
    {"first": FIRST, "moves": MOVES, "emissions": EMISSIONS, "psi": POOR_TWIST},
)
GIVEN = tj.Given(lambda p, x, t: jnp.log(p["psi"][t, x]))


def poor_twist(**options):
    """`POOR_TWIST` itself: its largest value is 1 at each time, and its rates need no tempering."""
    method = tj.Rejection(family=GIVEN, min_acceptance=1e-3, **options)
    return tj.learn_twist(jax.random.key(0), MODEL, OBSERVATIONS, n_particles=256, method=method)
