"""The map between parameters and positions, where bounds are far."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from twistjax._space import Entry, Space

FAR = [(-1e6, 1e6), (-1e9, 1e9), (-1e6, None), (None, 1e9), (-1e4, 1e9), (-1e300, 1e300)]
X = np.float32([2.234, -1e-4, 0.0, 900.0])


def space_of(bounds, x=X):
    return Space((Entry.of("x", x, bounds),))


@pytest.mark.parametrize("bounds", [*FAR, (-1e9, 1000.5), (-1e9, 901), (-1, 1e9)])
def test_far_bounds_round_nothing_away(bounds):
    space = space_of(bounds)
    back = space.params(space.position({"x": jnp.asarray(X)}), {"x": X})["x"]
    np.testing.assert_allclose(back, X, rtol=1e-5, atol=0 if bounds in FAR else 2e-3)


@pytest.mark.parametrize("bounds", FAR)
def test_far_bounds_are_like_none_near_zero(bounds):
    space = space_of(bounds)
    np.testing.assert_allclose(space.position({"x": jnp.asarray(X)})[:3], X[:3], rtol=1e-3)
    assert not space.is_logarithmic.any()


@pytest.mark.parametrize("bounds", [(-1e3, 2e3), (-1e3, None), (None, 1e3)])
def test_far_bounds_still_hold(bounds):
    space, z = space_of(bounds), jnp.array([-5e3, -700.0, 0.0, 4e3])
    x, (entry,) = space.params(z, {"x": X})["x"], space.entries
    assert np.all((x > np.array(entry.low)) & (x < np.array(entry.high)))
    slopes = jnp.diag(jax.jacfwd(entry.value)(z))
    np.testing.assert_allclose(space.log_jacobian(z), jnp.log(slopes).sum(), atol=1e-3)


@pytest.mark.parametrize("bounds", [(-1e3, 2e3), (-1e3, None), (None, 1e3)])
def test_stored_chains_keep_their_meaning(bounds):
    space, z = space_of(bounds, X[:1]), np.array([[6.5]])
    if bounds[0] is None:
        x, log_jacobian = 1e3 - np.exp(-z), -z
    elif bounds[1] is None:
        x, log_jacobian = np.exp(z) - 1e3, z
    else:
        x, log_jacobian = 3e3 * special.expit(z) - 1e3, special.log_expit([z, -z]).sum(0)
    (entry,) = space.entries
    old = {"position": z, "centres": z, "covariance": np.eye(1), "log_prior": log_jacobian[0]}
    new = space.upgraded(old | {"bounds": np.array([entry.low, entry.high])})
    np.testing.assert_allclose(entry.value(new["position"][0]), x[0], rtol=1e-5)
    np.testing.assert_allclose(new["log_prior"], space.log_jacobian(new["position"][0]), rtol=1e-4)
    jax.tree.map(np.testing.assert_array_equal, space.upgraded(new), new)
