"""`pmmh`, and what it returns."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax import _checks
from twistjax._filter.scan import Settings
from twistjax._filter.twist import Twist
from twistjax._inference.learn import Learner, check_arguments
from twistjax._inference.progress import chunks
from twistjax._learning.method import Method
from twistjax._mcmc.chains import Chains, Draw, Job, State
from twistjax._mcmc.space import Space, named_leaves
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._observations import as_series
from twistjax._status import Checked, status_of

_CHUNK = 25
_WARMUP = 500


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Checked):
    """Draws from the posterior of the parameters, after warm-up.

    Attributes:
        samples: The free entries of `params`, with leading axes (n_chains, n_samples). They are
            NaN while a chain has found no point of positive density.
        log_likelihood: The estimate that came with each draw.
        accepted: Whether each draw was a new proposal.
        acceptance_rate: The mean of `accepted` for each chain.
        n_invalid: For each chain, the proposals rejected for a NaN, warm-up included.
        status: Each chain's `Status`: that of its first kept draw.
        failed_at: The time at which that draw's filter failed, or −1.
        state: A dict of arrays, from which `pmmh` can continue.
    """

    samples: PyTree
    log_likelihood: Array
    accepted: Array
    acceptance_rate: Array
    n_invalid: Array
    status: Array
    failed_at: Array
    state: dict[str, Any]

    _shown = ("samples", "acceptance_rate", "n_invalid", "status")

    def to_arviz(self) -> Any:
        """The draws in ArviZ's format. This needs the `arviz` extra."""
        import arviz

        stats = {"log_likelihood_estimate": self.log_likelihood, "accepted": self.accepted}
        groups = jax.device_get({"posterior": named_leaves(self.samples), "sample_stats": stats})
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)


def _check_start(chains: Chains, params: PyTree) -> None:
    position, log_prior = chains.space.position(params), chains.log_prior(params)
    if control.is_traced((position, log_prior)):
        return
    if not np.isfinite(position).all():
        raise ValueError("The chains start at `model.params`, so it must lie inside `bounds`.")
    if not np.isfinite(log_prior).all():
        raise ValueError(f"The chains start at `model.params`, where `log_prior` is {log_prior}.")


def _resumed(state: Any, fresh: State) -> State:
    matches = control.same_structure(state, fresh)
    if matches and jax.tree.map(np.shape, state) == jax.tree.map(np.shape, fresh):
        state = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), state, fresh)
        if control.is_traced(state) or all(
            np.allclose(state[name], fresh[name], rtol=1e-6, atol=0)
            for name in ("bounds", "format")
        ):
            return state
    raise ValueError(
        "`state` does not suit this call. Pass the `state` of an earlier result, with the same "
        "model, observations, `n_chains`, `bounds`, `fixed`, and `method` or `twist`."
    )


def _run(chains: Chains, job: Job, state: State, total: int, progress: bool) -> tuple[State, Draw]:
    if control.is_traced((job, state)):
        return chains.advance(job, state, total, total)
    parts = []
    for _, length in chunks(total, _CHUNK, "step", progress):
        state, draws = chains.advance(job, state, length, _CHUNK)
        parts.append(control.row(jax.device_get(draws), slice(length)))
    return state, jax.tree.map(lambda *a: jnp.asarray(np.concatenate(a)), *parts)


def pmmh(
    key: Array,
    model: Model,
    observations: Any,
    log_prior: Callable[[Any], Any],
    *,
    n_samples: int,
    n_chains: int = 4,
    n_warmup: int | None = None,
    method: Method | None = None,
    twist: Twist | None = None,
    missing: Any = None,
    n_particles: int = 256,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    fixed: Collection[str] = (),
    relearn: bool = False,
    state: dict[str, Any] | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample the parameters' exact posterior by particle marginal Metropolis–Hastings.

    Warm-up adapts a random-walk proposal, and relearns each chain's twist near where it is. Then
    both are frozen. A proposal of zero density is rejected, and a NaN is rejected and counted.

    Args:
        key: A JAX random key.
        model: The model. The chains start from its `params`.
        observations: As for `particle_filter`.
        log_prior: `log_prior(params)` is a scalar, on the parameters' own scale.
        n_samples: The draws that each chain keeps.
        n_chains: The number of chains.
        n_warmup: The steps before those: by default 500, or 0 if `state` is given.
        method: How the twist is learnt and sampled. None picks by the kernel and the state.
        twist: One twist to use throughout, in place of `method`.
        missing: A boolean mask over time.
        n_particles: The particles of the one run behind each likelihood.
        bounds: `(low, high)` by name, with None for no bound. The chains move on an unbounded
            scale, and the Jacobian is added for you. Name a nested entry as "noise.sd".
        fixed: The names of the entries of `params` that keep their values.
        relearn: Learn a new twist at every proposal. That costs more, but suits a wide posterior.
        state: The `state` of an earlier result, to continue its chains. With the same key, the
            two calls give what one long call would.
        progress: Show a progress bar, when called outside `jit`.

    Examples:
        >>> posterior = tj.pmmh(
        ...     jax.random.key(0),
        ...     tj.models.local_level(),
        ...     tj.datasets.nile(),
        ...     lambda p: -p["step_variance"] / 5000,
        ...     n_samples=20,
        ...     n_warmup=20,
        ...     bounds={"step_variance": (0, None)},
        ...     fixed=["noise_variance", "initial_mean", "initial_variance"],
        ... )
        >>> posterior.samples["step_variance"].shape
        (4, 20)
    """
    check_arguments(model, method, twist)
    _checks.function("log_prior", log_prior, "log_prior(params)")
    if relearn and twist is not None:
        raise ValueError("Pass `relearn` or `twist`, not both: a given twist is used throughout.")
    n_samples, n_chains = _checks.count("n_samples", n_samples), _checks.count("n_chains", n_chains)
    if n_warmup is None:
        n_warmup = _WARMUP if state is None else 0
    n_dropped = _checks.count("n_warmup", n_warmup, least=0) + (state is None)

    space = Space.of(model.params, fixed, bounds or {})
    settings = Settings(n_particles)
    chains = Chains(log_prior, space, Learner(method), settings, bool(relearn), n_chains)
    job = Job(bits.seed_from(key), model, as_series(observations, missing), twist, jnp.int32(0))
    if state is None:
        _check_start(chains, model.params)
    state = chains.start(job) if state is None else _resumed(state, chains.start(job))
    job = job._replace(warm_until=state["step"] + n_dropped)
    state, draws = _run(chains, job, state, n_dropped + n_samples, progress)

    kept = jax.tree.map(lambda a: a[n_dropped:].swapaxes(0, 1), draws)
    positions = jnp.where(jnp.isfinite(kept.log_likelihood)[..., None], kept.position, jnp.nan)
    return Posterior(
        samples=jax.vmap(jax.vmap(lambda z: space.free_params(z, model.params)))(positions),
        log_likelihood=kept.log_likelihood,
        accepted=kept.accepted,
        acceptance_rate=kept.accepted.mean(1, dtype=bits.real()),
        n_invalid=draws.invalid.sum(0),
        status=status_of(kept.log_likelihood[:, 0]),
        failed_at=kept.failed_at[:, 0],
        state=state,
    )
