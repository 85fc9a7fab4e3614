"""The parameters of Equinox and Flax, as they come."""

import enum
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from jax import random as jr

import twistjax as tj
from tests.helpers import KEY, YS
from twistjax._kernels.base import Site

LINEN = linen.Sequential([linen.Dense(3), jnp.tanh, linen.Dense(1)])


class Layers(nnx.Module):
    def __init__(self, rngs):
        self.first, self.last = nnx.Linear(1, 3, rngs=rngs), nnx.Linear(3, 1, rngs=rngs)
        self.activation, self.rngs = jnp.tanh, rngs

    def __call__(self, x):
        return self.last(self.activation(self.first(x)))


def model_of(net, apply=lambda net, x: net(x)):
    return tj.Model(
        lambda key, net, x, t: jr.normal(key, (1,)),
        lambda key, net, x, t: apply(net, x) + jr.normal(key, (1,)),
        lambda net, x, y, t: -((y - x[0]) ** 2),
        net,
    )


def log_likelihood(model):
    return tj.particle_filter(KEY, model, YS[:4], n_particles=16).log_likelihood


NETS = {
    "equinox": lambda: model_of(eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=KEY)),
    "nnx": lambda: model_of(Layers(nnx.Rngs(0))),
    "linen": lambda: model_of(LINEN.init(KEY, jnp.zeros(1)), LINEN.apply),
}


@pytest.mark.parametrize("name", NETS)
def test_a_network_has_the_gradient_of_its_bare_arrays(name):
    model = NETS[name]()
    leaves, structure = jax.tree.flatten(model.params)
    assert all(isinstance(a, jax.Array) for a in leaves)

    def step(key, leaves, x, t):
        return model.transition.f(key, jax.tree.unflatten(structure, leaves), x, t)

    slopes = eqx.filter_jit(eqx.filter_grad(log_likelihood))
    found, bare = slopes(model), slopes(model.replace(transition=step, params=leaves))
    assert len(jax.tree.leaves(found)) == 4 and all(map(np.any, jax.tree.leaves(found)))
    jax.tree.map(np.testing.assert_allclose, jax.tree.leaves(found), jax.tree.leaves(bare))


def test_equinox_trains_its_own_module():
    net = eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=KEY)
    model = model_of(net)
    slopes = eqx.filter_jit(eqx.filter_grad(lambda net: log_likelihood(model.replace(params=net))))
    assert eqx.apply_updates(net, slopes(net)).activation is jnp.tanh
    np.testing.assert_array_equal(model.params(jnp.ones(1)), net(jnp.ones(1)))


@pytest.mark.parametrize("after", [jnp.negative, jnp.tanh], ids=["affine", "smooth"])
def test_a_network_is_tilted_as_it_is_written(after):
    net, x = eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=KEY), jnp.ones(1)
    model = model_of(net).replace(transition=lambda k, net, x, t: after(net(x) + jr.normal(k)))
    site = Site(model.params, np.int32(1), jax.ShapeDtypeStruct(x.shape, x.dtype))
    moved = model.transition.tiltable(site).push(site, x[:, None], jnp.full((1, 1), 0.5))
    np.testing.assert_allclose(moved[:, 0], after(net(x) + 0.5), rtol=1e-5)


class Mode(enum.Enum):
    UP, DOWN = 1, -1


class Setting:
    __hash__ = None
    size = 1.0


def _drift(p, x, t):
    sign = 1 if p["mode"] is Mode.UP else -1
    return p["shape"](p["rate"] * sign * p["setting"].size * len(p["name"]) * p["n"]), 0.0


SETTINGS = {"mode": Mode.UP, "shape": jnp.sin, "setting": Setting(), "name": "a", "rate": 0.5}
SET = tj.Model(
    tj.Gaussian(_drift),
    lambda key, p, x, t: sum(_drift(p, x, t)[0] for _ in range(p["n"])),
    lambda p, x, y, t: x if p["mode"] is Mode.UP else 2 * x,
    SETTINGS | {"n": tj.Static(1)},
)


def test_functions_get_a_static_leaf_itself_and_see_it_change():
    def value(**changes):
        return log_likelihood(SET.replace(params=SET.params | changes)) / 4

    own = Setting()
    assert len(jax.tree.leaves(SET)) == 1
    assert value(setting=own) == pytest.approx(np.sin(0.5))
    own.size = 3.0
    assert value(setting=own) == pytest.approx(np.sin(1.5))
    assert value(mode=Mode.DOWN, shape=jnp.exp, name="ab") == pytest.approx(2 * np.exp(-1))


def test_a_static_leaf_is_pickled_by_a_public_name():
    stored = pickle.dumps(params := SET.replace(params={"name": "a", "shape": abs}).params)
    assert b"twistjax._" not in stored and pickle.loads(stored) == params
