"""Where a filter stopped, from which it can go on or forecast."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax._data.continuation import Labels
from twistjax._filter.twist import state_signature
from twistjax._numerics import bits, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.resampling import categorical
from twistjax._numerics.weights import Weights
from twistjax._status import Checked

FORMAT = 1

# A branch that no run takes, so that a key may be used again with the next observations.
_RESIZING = 2**31 - 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FilterState(Checked):
    """All that a filter needs of its past. It can be pickled.

    It also remembers the last dates and the columns of its observations, and the next ones are
    matched to them. Pickling and copying keep these labels. They are no part of the PyTree, so that
    a new date compiles nothing, and a state that JAX rebuilds (`jit`, `scan`, `tree.map`,
    `device_get`) is without them.

    Attributes:
        particles: The last time's states, with a leading axis of N.
        log_weights: Their normalised weights under the untwisted filtering distribution.
        t: The number of times so far, which is the `t` of the next observation.
        status: A `Status`. A failure passes on to whatever continues from here.
        failed_at: The time of the failure, or −1.
        format: The version of this layout.
    """

    particles: PyTree
    log_weights: Array
    t: Array
    status: Array
    failed_at: Array
    format: int = dataclasses.field(default=FORMAT, metadata={"static": True})
    # A covariate was moved to match the dates, so going on without them would misread it.
    _needs_dates: bool = dataclasses.field(default=False, metadata={"static": True})

    _shown = ("t", "status", "failed_at", "particles")
    # Not static metadata: `jit` would compile for each new date, or else hand back an old one.
    _labels: ClassVar[Labels | None] = None

    def _remember(self, labels: Labels, needs_dates: bool) -> None:
        vars(self).update(_labels=labels, _needs_dates=needs_dates)

    def _alone(self) -> "FilterState":
        """As compiled code takes it."""
        return dataclasses.replace(self, _needs_dates=False)

    @property
    def population(self) -> PyTree:
        """The particles in the library's layout."""
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), self.particles)

    @property
    def weights(self) -> Weights:
        return Weights(self.log_weights, jnp.exp(self.log_weights), jnp.zeros(()))


def check_state(state: Any) -> None:
    if not isinstance(state, FilterState):
        raise TypeError(
            f"`state` must be the `state` of a result of particle_filter, not "
            f"{type(state).__name__}."
        )
    if state.format != FORMAT:
        raise ValueError(
            f"`state` has format {state.format}, but this version of twistjax reads format "
            f"{FORMAT}. Filter from the start."
        )
    if np.ndim(state.log_weights) != 1:
        raise ValueError("`state` holds a batch of runs. Use jax.vmap, or pick one of them.")


def first_time(state: FilterState | None) -> Any:
    return 0 if state is None else state.t


def times_after(state: FilterState | None, length: int) -> Array:
    return first_time(state) + jnp.arange(length, dtype=np.int32)


def suited(state: FilterState, like: PyTree) -> FilterState:
    """The state in the model's types, after checking that it is the model's kind of state."""
    was, now = state_signature(particles.one_like(state.population)), state_signature(like)
    if was != now:
        raise ValueError(f"`state` holds particles of {was}, but this model's have {now}.")
    return dataclasses.replace(
        state,
        particles=particles.cast(state.particles, like),
        log_weights=state.log_weights.astype(bits.real()),
    )


def resampled(seed: bits.Seed, state: FilterState, n: int) -> FilterState:
    """`n` independent draws, with equal weights that keep their derivatives."""
    fixed = lax.stop_gradient(state.log_weights)
    chosen = categorical(bits.child(bits.child(seed, _RESIZING), state.t), jnp.exp(fixed), n)
    return dataclasses.replace(
        state,
        particles=jax.tree.map(lambda a: a[chosen], state.particles),
        log_weights=(state.log_weights - fixed)[chosen] - math.log(n),
    )


def resumed(seed: bits.Seed, state: FilterState | None, like: PyTree, n: int) -> FilterState | None:
    """The state as a run of `n` particles starts from it."""
    if state is None:
        return None
    state = suited(state, like)
    return state if len(state.log_weights) == n else resampled(seed, state, n)
