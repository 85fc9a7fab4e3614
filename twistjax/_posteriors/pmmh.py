"""`pmmh`."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax import _checks
from twistjax._filter.settings import Settings
from twistjax._filter.twist import Twist
from twistjax._fitting.fit import Fit, covariance_from, params_from
from twistjax._inspection import prepared
from twistjax._likelihood.learn import Learner, check_arguments
from twistjax._model import Model
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._posteriors.chains import CHUNK, Chains, Draw, Job, State
from twistjax._posteriors.result import Posterior
from twistjax._posteriors.resume import fingerprint, resumed
from twistjax._programs.progress import chunks
from twistjax._programs.workers import is_on_cpu
from twistjax._space import Bounds, Space, depends_on, named_leaves, with_leaves
from twistjax._status import status_of
from twistjax._tracing.sharding import on_any_mesh
from twistjax._twists.method import Method

_LONG_RUN = 20_000  # particles × times, from which threads are worth a visit to Python at each step
_WARMUP = 500


def _check_start(chains: Chains, params: PyTree) -> None:
    position, log_prior = chains.space.position(params), chains.log_prior(params)
    if control.is_traced((position, log_prior)):
        return
    if not np.isfinite(position).all():
        raise ValueError(
            "The chains start at `model.params` or `start`, so it must lie inside `bounds`, and a "
            "simplex must sum to 1."
        )
    if not np.isfinite(log_prior).all():
        raise ValueError(f"The chains start at `model.params`, where `log_prior` is {log_prior}.")
    for entry in chains.space.entries:
        x = named_leaves(params)[entry.name]
        if x.size > 1 and not entry.simplex and np.allclose(x.sum(-1), 1):
            scaled = [with_leaves(params, {entry.name: x * factor}) for factor in (0.999, 1.001)]
            if not any(np.isfinite(chains.log_prior(p)).all() for p in scaled):
                _checks.warn(
                    f"`log_prior` needs {entry.name!r} to sum to 1, which no proposal will, so the "
                    f'chains will be stuck. Pass bounds={{"{entry.name}": "simplex"}}.'
                )


def _check_prior(chains: Chains, params: PyTree) -> None:
    """Between two bounds a flat prior is proper, and so it is likely to be meant."""
    open_ended = [entry.name for entry in chains.space.entries if not entry.is_confined]
    if ignored := [name for name in open_ended if not depends_on(chains.log_prior, params, name)]:
        _checks.warn(
            f"`log_prior` ignores {ignored}, which will be sampled under a flat and improper "
            "prior. Name covariates and constants in `fixed`, or the parameters in `free`."
        )


def _first_state(chains: Chains, job: Job, start: Fit | None) -> State:
    _check_start(chains, job.model.params)
    _check_prior(chains, job.model.params)
    state = {**chains.start(job), "fingerprint": fingerprint(chains.space, job)}
    if start is not None:
        state["covariance"] = covariance_from(start, chains.space, state["position"][0])
    return state


def _run(chains: Chains, job: Job, state: State, total: int, progress: bool) -> tuple[State, Draw]:
    if control.is_traced((job, state)):
        return chains.advance(job, state, total, total)
    work = job.series.length * chains.settings.n_particles
    parts, is_long = [], work >= _LONG_RUN and is_on_cpu(job.model, job.series, job, state)
    for _, length in chunks(total, CHUNK, "step", progress):
        if is_long:
            state, draws = chains.advance_on_cores(job, state, length)
        else:
            state, draws = chains.advance(job, state, length, CHUNK)
        parts.append(control.row(jax.device_get(draws), slice(length)))
    return state, jax.tree.map(lambda *a: jnp.asarray(np.concatenate(a)), *parts)


@on_any_mesh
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
    bounds: Bounds | None = None,
    fixed: Collection[str] = (),
    free: Collection[str] | None = None,
    thin: int = 1,
    start: Fit | None = None,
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
        bounds: `(low, high)` by name, with None for no bound, or "simplex" for shares that are
            positive and sum to 1 along their last axis. The chains move on an unbounded scale,
            and the Jacobian is added for you. Name a nested entry as "noise.sd".
        fixed: The names of the entries of `params` that keep their values.
        free: The names of those that vary, in place of `fixed`.
        thin: The steps for each kept draw.
        start: A `Fit`. The chains start at its maximum, and its covariance shapes their first
            proposal. Its `free` and `bounds` hold unless you give others.
        relearn: Learn a new twist at every proposal. That costs more, but suits a wide posterior.
        state: The `state` of an earlier result, to continue its chains. With the same key, the
            two calls give what one long call would. If the observations, the fixed values or the
            prior have changed, the chains get a fresh likelihood, with a warning.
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
    n_warmup, thin = _checks.count("n_warmup", n_warmup, least=0), _checks.count("thin", thin)
    if not isinstance(start, Fit | None):
        raise TypeError(
            f"`start` must be the result of tj.maximize, not {type(start).__name__}. To start "
            "elsewhere, set the model's `params`."
        )

    series = prepared(model, observations, missing)
    space = Space.of(model.params, fixed, free, bounds, start._space if start else None)
    if start is not None:
        model = model.replace(params=params_from(start, space, model.params))
    settings = Settings(n_particles)
    chains = Chains(log_prior, space, Learner(method), settings, bool(relearn), n_chains)
    job = Job(bits.seed_from(key), model, series, twist, jnp.int32(0), jnp.int32(0))
    if state is None:
        state, restarts = _first_state(chains, job, start), jnp.array(True)
    else:
        chains, state, restarts = resumed(state, chains, job)
    step = state["step"]
    job = job._replace(
        warm_until=step + restarts.astype(np.int32) + n_warmup,
        restart=jnp.where(restarts, step, -1),
    )
    state, draws = _run(chains, job, state, n_warmup + n_samples * thin, progress)

    def free_params(z: Array) -> PyTree:
        return space.only_free(space.params(z, model.params))

    later = jax.tree.map(lambda a: a[n_warmup:].swapaxes(0, 1), draws)
    kept = control.row(later, np.s_[:, thin - 1 :: thin])
    positions = jnp.where(jnp.isfinite(kept.log_likelihood)[..., None], kept.position, jnp.nan)
    posterior = Posterior(
        samples=jax.vmap(jax.vmap(free_params))(positions),
        log_likelihood=kept.log_likelihood,
        accepted=later.accepted.reshape(n_chains, n_samples, thin).any(2),
        acceptance_rate=later.accepted.mean(1, dtype=bits.real()),
        n_invalid=draws.invalid.sum(0),
        status=status_of(kept.log_likelihood[:, 0]),
        failed_at=kept.failed_at[:, 0],
        state=state,
    )
    if not control.is_traced(posterior):
        posterior._warn_if_stuck()
    return posterior
