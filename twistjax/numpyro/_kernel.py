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

from twistjax._numerics import bits, control
from twistjax.numpyro import _climb
from twistjax.numpyro._groups import Collector, Group
from twistjax.numpyro._site import examining

# Noise caps the acceptance rate, and a higher target would shrink the steps to nothing.
_DEFAULTS = {"target_accept_prob": 0.6, "max_tree_depth": 6, "init_strategy": init_to_median}
_RELEARN_EVERY, _RELEARN_WHILE_CLIMBING = 20, 5  # steps
_FILTERS = "_twistjax_filters"  # a keyword of the inner model, and the name of its factor

ParticleNUTSState = collections.namedtuple(  # type: ignore[misc]
    "ParticleNUTSState", [*HMCState._fields, "key_accept_prob", "seeds", "twists", "centre"]
)
ParticleNUTSState.__doc__ = """The fields of NumPyro's `HMCState`, and `key_accept_prob`.

That is the least chance with which any site's filter took a new key. The other fields are private.
"""


def _as_hmc(state: Any) -> HMCState:
    return HMCState(*state[: len(HMCState._fields)])


def _seeds(key: Array, groups: list[Group]) -> list[Array]:
    seed = bits.seed_from(key)
    return [bits.children(bits.child(seed, i), len(g.sites)) for i, g in enumerate(groups)]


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
    a Metropolis step renews each key. Warm-up first climbs to the posterior, and relearns the
    twists at the chain's recent mean. Then they are frozen.

    Args:
        model: A NumPyro model with one or more `observe` sites.
        **options: Those of `numpyro.infer.NUTS`. The defaults differ in `target_accept_prob=0.6`,
            `max_tree_depth=6` and `init_strategy=init_to_median`.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Callable[..., Any], **options: Any):
        if not callable(model):
            raise TypeError(f"`model` must be a NumPyro model, not {type(model).__name__}.")
        self._model, self._n_warmup = model, 0
        self._nuts = NUTS(functools.partial(_given_filters, model), **_DEFAULTS | options)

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

    def _learnt(self, key: Array, z: Any, args: Any, kwargs: Any) -> list[Any]:
        groups = self._groups(z, args, kwargs)
        pairs = zip(groups, _seeds(key, groups), strict=True)
        return [group.each(group.how.learn, seeds) for group, seeds in pairs]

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
        state, self._n_warmup = (
            self._nuts.init(starting, num_warmup, init_params, *inputs),
            num_warmup,
        )
        if not (groups := self._groups(state.z, *inputs)):
            raise ValueError("The model has no `twistjax.numpyro.observe` site. Use NUTS itself.")
        twists = jax.eval_shape(lambda z: self._learnt(seeding, z, *inputs), state.z)
        twists = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), twists)  # until the first step
        own = jnp.ones(()), _seeds(seeding, groups), twists, state.z
        return ParticleNUTSState._make([*state, *own])

    def _with_new_keys(self, key: Array, state: Any, *inputs: Any) -> Any:
        """Given the parameters the filters are independent, so each takes its own step."""
        groups, (proposing, deciding) = self._groups(state.z, *inputs), jax.random.split(key)
        proposals, seeds, chances = _seeds(proposing, groups), [], []
        for i, group in enumerate(groups):
            both = jnp.stack([state.seeds[i], proposals[i]])
            run = functools.partial(group.each, group.how.run)
            old, new = lax.map(lambda own, i=i, run=run: run(own, state.twists[i]), both)
            chance = jnp.where(
                jnp.isfinite(old), jnp.nan_to_num(jnp.exp(jnp.minimum(new - old, 0))), 1
            )
            is_taken = jax.random.uniform(jax.random.fold_in(deciding, i), chance.shape) < chance
            seeds.append(jnp.where(is_taken[:, None], both[1], both[0]))
            chances.append(chance.min())
        return state._replace(seeds=seeds, key_accept_prob=jnp.stack(chances).min())

    def _prepared(self, key: Array, state: Any, args: Any, kwargs: Any) -> Any:
        """With the twists relearnt if that is due, and the energy and its gradient up to date.

        The first step repeats that while it climbs, so that each is compiled once.
        """
        is_first, (flat, unravel) = state.i == 0, ravel_pytree(state.z)
        n_climbs = jnp.where(is_first & (self._n_warmup > 0), _climb.N_STEPS, 0)
        is_due = (state.i < self._n_warmup) & (state.i % _RELEARN_EVERY == 0)

        def turn(k: Array, carry: Any) -> Any:
            state, climb = carry
            learning = jax.random.fold_in(key, k)
            z = unravel(jnp.where(k < n_climbs, climb.z, climb.valid))
            centre = control.select(is_first, z, state.centre)
            twists = control.when(
                jnp.where(is_first, k % _RELEARN_WHILE_CLIMBING == 0, is_due),
                lambda _: self._learnt(learning, centre, args, kwargs),
                state.twists,
            )
            seeds = [jnp.where(k > 0, bits.child(own, k), own) for own in state.seeds]
            state = state._replace(z=z, centre=centre, twists=twists, seeds=seeds)
            fresh = self._nuts.refresh(state, args, {**kwargs, _FILTERS: (seeds, twists)})
            return fresh, climb.moved(fresh.potential_energy, ravel_pytree(fresh.z_grad)[0])

        return lax.fori_loop(0, n_climbs + 1, turn, (state, _climb.Climb.at(flat)))[0]

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        inputs = model_args, model_kwargs or {}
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
            {**inputs[1], _FILTERS: (state.seeds, state.twists)},
        )
        centre = jax.tree.map(lambda a, b: a + (b - a) / _RELEARN_EVERY, state.centre, moved.z)
        return state._replace(**moved._asdict(), centre=centre)
