"""`ParticleNUTS`."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer import NUTS, init_to_median
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from twistjax._likelihood.following import SAMPLE, WIDENING, is_lesson, last_lesson
from twistjax._numerics import bits, control
from twistjax.numpyro import _climb
from twistjax.numpyro._groups import Collector, Group, varying_rows
from twistjax.numpyro._site import BEARABLE, Tuned, examining

# Noise caps the acceptance rate, and a higher target would shrink the steps to nothing.
_DEFAULTS = {"target_accept_prob": 0.6, "max_tree_depth": 6, "init_strategy": init_to_median}
_MOST_DENSE = 8  # numbers, for a short warm-up to find their covariance. It saves a third on flu.
_LEG = 10  # steps of the climb: its twist is that of the region of the last so many
_MEMORY = 32  # steps, over which the noise of a filter is averaged
_FILTERS = "_twistjax_filters"  # a keyword of the inner model, and the name of its factor

ParticleNUTSState = collections.namedtuple(  # type: ignore[misc]
    "ParticleNUTSState", [*HMCState._fields, "key_accept_prob", "seeds", "tuned", "recent"]
)
ParticleNUTSState.__doc__ = """The fields of NumPyro's `HMCState`, and `key_accept_prob`.

That is the least chance with which any site's filter took a new key. The other fields are private.
"""


def _as_hmc(state: Any) -> HMCState:
    return HMCState(*state[: len(HMCState._fields)])


def _seeds(key: Array, groups: list[Group]) -> list[Array]:
    seed = bits.seed_from(key)
    return [bits.children(bits.child(seed, i), len(g.sites)) for i, g in enumerate(groups)]


def _region(recent: Array, n: Array, is_climbing: Array) -> Array:
    """A sample from the `n` latest positions. It begins with their mean, or a climb's latest."""
    z = recent[jnp.arange(SAMPLE, dtype=n.dtype) % n]
    mean = z.mean(0, keepdims=True)
    return jnp.where(is_climbing, z, (mean + WIDENING * (z - mean)).at[:1].set(mean))


def _examined(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    token = examining.set(True)
    try:
        return model(*args, **kwargs)
    finally:
        examining.reset(token)


def _given_filters(model: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    """The model with its filters' seeds and twists fixed; or without them, with no filters."""
    filters, collector = kwargs.pop(_FILTERS, None), Collector()
    with collector:
        model(*args, **kwargs)
    if filters is not None:
        rows = zip(collector.groups, *filters, strict=True)
        numpyro.factor(_FILTERS, sum(group.each(group.how.run, *own).sum() for group, *own in rows))


class ParticleNUTS(MCMCKernel):
    """A kernel for `numpyro.infer.MCMC` that samples the exact posterior of a model with `observe`.

    Each filter's key is a hidden variable of the chain (Murray and Graham, 2016). Given the keys,
    the estimates and their scores are plain functions, so NUTS leaves their target unchanged, and
    a Metropolis step renews each key. Warm-up first climbs to the posterior, and learns each
    site's twist for the region of the chain's recent draws. Then the twists are frozen.

    Args:
        model: A NumPyro model with one or more `observe` sites.
        **options: Those of `numpyro.infer.NUTS`. The defaults differ in `target_accept_prob=0.6`,
            `max_tree_depth=6`, `init_strategy=init_to_median`, and `dense_mass=True` for up to 8
            numbers.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Callable[..., Any], **options: Any):
        if not callable(model):
            raise TypeError(f"`model` must be a NumPyro model, not {type(model).__name__}.")
        self._model, self._n_warmup = model, 0
        self._make = functools.partial(
            NUTS, functools.partial(_given_filters, model), **_DEFAULTS | options
        )
        self._nuts = self._make()
        self._chooses_mass = options.keys().isdisjoint({"dense_mass", "inverse_mass_matrix"})

    @property
    def model(self) -> Callable[..., Any]:
        """The model, in a form whose likelihood ArviZ can evaluate."""
        return functools.partial(_examined, self._model)

    @property
    def _sample_fn(self) -> Any:  # by which MCMC tells whether to call `init`
        return self._nuts._sample_fn

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Any:
        return self._nuts.postprocess_fn(model_args, model_kwargs)

    def get_diagnostics_str(self, state: Any) -> str:
        return f"{self._nuts.get_diagnostics_str(state)}, of keys={state.key_accept_prob:.2f}"

    def _groups(self, z: Any, args: Any, kwargs: Any) -> list[Group]:
        values, collector = self.postprocess_fn(args, kwargs)(z), Collector()
        with handlers.block(), handlers.substitute(data=values), collector:
            self._model(*args, **kwargs)
        return collector.groups

    def _learnt(self, key: Array, like: Any, z: Array, *inputs: Any) -> list[Any]:
        """Each site's twist, for a sample `z` of positions. They are flat forms of `like`."""

        def groups_at(z: Array) -> list[Group]:
            return self._groups(ravel_pytree(like)[1](z), *inputs)

        groups = groups_at(z[0])
        rows = zip(groups, _seeds(key, groups), varying_rows(groups_at, z), strict=True)
        return [g.each(functools.partial(g.how.learn_over, z.shape[1]), *own) for g, *own in rows]

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> Any:
        inputs = model_args, model_kwargs or {}
        if not is_prng_key(rng_key):  # vectorized chains
            states = [
                self.init(key, num_warmup, control.row(init_params, i), *inputs)
                for i, key in enumerate(rng_key)
            ]
            return jax.tree.map(lambda *a: jnp.stack(a), *states)
        starting, seeding = jax.random.split(rng_key)
        given, self._n_warmup = (starting, num_warmup, init_params, *inputs), num_warmup
        state = self._nuts.init(*given)
        if self._chooses_mass and 1 < len(ravel_pytree(state.z)[0]) <= _MOST_DENSE:
            self._nuts, self._chooses_mass = self._make(dense_mass=True), False
            state = self._nuts.init(*given)
        if not (groups := self._groups(state.z, *inputs)):
            raise ValueError("The model has no `twistjax.numpyro.observe` site. Use NUTS itself.")
        recent = control.repeat(ravel_pytree(state.z)[0], SAMPLE)
        twists = jax.eval_shape(lambda z: self._learnt(seeding, state.z, z, *inputs), recent)
        twists = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), twists)  # until the first step
        tuned = [
            Tuned(
                twist,
                jnp.full(len(g.sites), BEARABLE, bits.real())
                if twist and g.how.may_be_small
                else None,
            )
            for g, twist in zip(groups, twists, strict=True)
        ]
        own = jnp.ones(()), _seeds(seeding, groups), tuned, recent
        return ParticleNUTSState._make([*state, *own])

    def _with_new_keys(self, key: Array, state: Any, *inputs: Any) -> Any:
        """Given the parameters the filters are independent, so each takes its own step."""
        groups, (proposing, deciding) = self._groups(state.z, *inputs), jax.random.split(key)
        proposals, seeds, chances = _seeds(proposing, groups), [], []
        is_open, tuned = state.i < last_lesson(self._n_warmup), []
        rate = jnp.where(is_open, 1 / jnp.minimum(state.i + 4.0, _MEMORY), 0)
        for i, group in enumerate(groups):
            both = jnp.stack([state.seeds[i], proposals[i]])
            run = functools.partial(group.each, group.how.run)
            old, new = lax.map(lambda own, i=i, run=run: run(own, state.tuned[i]), both)
            chance = jnp.where(
                jnp.isfinite(old), jnp.nan_to_num(jnp.exp(jnp.minimum(new - old, 0))), 1
            )
            is_taken = jax.random.uniform(jax.random.fold_in(deciding, i), chance.shape) < chance
            seeds.append(jnp.where(is_taken[:, None], both[1], both[0]))
            chances.append(chance.min())
            tuned.append(group.how.measured(state.tuned[i], new - old, rate))
        return state._replace(seeds=seeds, tuned=tuned, key_accept_prob=jnp.stack(chances).min())

    def _prepared(self, key: Array, state: Any, args: Any, kwargs: Any) -> Any:
        """With the twists learnt if that is due, and the energy and its gradient up to date.

        The first step repeats that while it climbs, so that each is compiled once.
        """
        is_first, (flat, unravel) = state.i == 0, ravel_pytree(state.z)
        n_climbs = jnp.where(is_first & (self._n_warmup > 0), _climb.N_STEPS, 0)
        n_recent = jnp.clip(state.i // 2, _LEG, SAMPLE)

        def turn(k: Array, carry: Any) -> Any:
            (state, climb), is_climbing = carry, (k < n_climbs)
            z, learning = (
                unravel(jnp.where(is_climbing, climb.z, climb.valid)),
                jax.random.fold_in(key, k),
            )
            region = _region(state.recent, n_recent, is_climbing)
            twists = control.when(
                jnp.where(is_first, k % _LEG == 0, is_lesson(state.i, self._n_warmup)),
                lambda _: self._learnt(learning, z, region, args, kwargs),
                [own.twist for own in state.tuned],
            )
            tuned = [own._replace(twist=t) for own, t in zip(state.tuned, twists, strict=True)]
            seeds = [jnp.where(k > 0, bits.child(own, k), own) for own in state.seeds]
            state = state._replace(z=z, tuned=tuned, seeds=seeds)
            fresh = self._nuts.refresh(state, args, {**kwargs, _FILTERS: (seeds, tuned)})
            climb = climb.moved(fresh.potential_energy, ravel_pytree(fresh.z_grad)[0])
            recent = control.prepend(climb.valid, state.recent[:-1])
            return fresh._replace(recent=jnp.where(is_climbing, recent, state.recent)), climb

        return lax.fori_loop(0, n_climbs + 1, turn, (state, _climb.Climb.at(flat)))[0]

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        inputs = model_args, model_kwargs or {}
        if not all(isinstance(own, Tuned) for own in state.tuned):
            raise ValueError("This state holds an earlier release's twists. Run warm-up again.")
        if not is_prng_key(state.rng_key):
            return control.each(lambda one: self.sample(one, *inputs), state)
        renewing, learning, moving = jax.random.split(state.rng_key, 3)
        state = control.when(
            state.i > 0, lambda s: self._with_new_keys(renewing, s, *inputs), state
        )
        state = self._prepared(learning, state, *inputs)
        moved = self._nuts.sample(
            _as_hmc(state)._replace(rng_key=moving),
            model_args,
            {**inputs[1], _FILTERS: (state.seeds, state.tuned)},
        )
        recent = control.prepend(ravel_pytree(moved.z)[0], state.recent[:-1])
        return state._replace(**moved._asdict(), recent=recent)
