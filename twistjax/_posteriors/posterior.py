"""`posterior`."""

import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from twistjax import _checks
from twistjax._data.observations import Series
from twistjax._fitting.fit import Fit, covariance_from
from twistjax._inspection import prepared
from twistjax._likelihood.learn import Learner
from twistjax._model import Model, check_model
from twistjax._numerics import bits, control
from twistjax._numerics.particles import PyTree
from twistjax._panels.panel import Panel
from twistjax._panels.units import Units
from twistjax._posteriors import importance, mixture
from twistjax._posteriors.diagnostics import pareto_k
from twistjax._posteriors.importance import Doubt, Draws, Rng
from twistjax._posteriors.importance_result import ImportanceSample
from twistjax._posteriors.prior import Prior, check_proper, check_start
from twistjax._posteriors.scales import scales
from twistjax._posteriors.start import begun, samples_at
from twistjax._posteriors.target import NoisyDensity
from twistjax._programs.loops import OnHost
from twistjax._programs.progress import counter
from twistjax._programs.workers import Workers, n_threads
from twistjax._space import Bounds, Space, named_leaves, with_leaves
from twistjax._status import Status
from twistjax._tracing.contexts import without_mesh
from twistjax._twists.method import Method

_MOST_FREE = 128  # a round of adaptation has 40 draws for each


def _units(
    model: Model | Panel, observations: Any, missing: Any, space: Space
) -> tuple[Callable[[PyTree], list[Model]], list[Series]]:
    """A function that gives each unit's model at any `params`, and each unit's data."""
    if isinstance(model, Panel):
        varies = {name: name in space.names for name in named_leaves(model.params)}
        units = Units.of(model, observations, missing, with_leaves(model.params, varies))
        series = [units.series[name] for name in units.names]
        return lambda params: list(units.models(params).values()), series
    structure = jax.tree.structure(model)
    return (
        lambda params: [jax.tree.unflatten(structure, jax.tree.leaves(params))],
        [prepared(model, observations, missing)],
    )


def _first_proposal(target: NoisyDensity, rng: Rng, start: Fit | None) -> mixture.Mixture:
    space, leaves = target.space, named_leaves(target.params)
    z = np.concatenate([e.position(np.asarray(leaves[e.name], float)) for e in space.entries])
    target.start(rng, mixture.Mixture(np.ones(1), z[None], np.eye(len(z))[None]))
    if start is None:
        factor = np.diag(scales(OnHost(1), lambda _, rows: target(rng, rows), space, z))
    else:
        covariance = covariance_from(start, space, z.astype(bits.real()))
        factor = mixture.cholesky(np.asarray(covariance, float))
    return importance.first_proposal(z, factor, space.scales(z))


def _result(
    target: NoisyDensity, rng: Rng, draws: Draws, doubt: Doubt, n_samples: int
) -> ImportanceSample:
    space, log_weights, n = target.space, draws.log_weights, len(draws.z)
    ess = importance.ess(log_weights)
    status = Status.OK if ess else Status.INVALID if target.n_invalid else Status.IMPOSSIBLE
    chosen = np.full((n_samples, draws.z.shape[1]), np.nan)
    if ess:
        chosen = draws.z[mixture.resample(rng, importance.normalised(log_weights), n_samples)]
    # `log_jacobian` leaves out the constant width of each interval.
    widths = np.diff(space.limits, axis=0)
    log_evidence = mixture.log_sum(log_weights) + np.log(widths[np.isfinite(widths)]).sum()
    fields: dict[str, Any] = {
        "samples": samples_at(space, chosen, target.params),
        "ess": ess,
        "log_evidence": np.nan if status == Status.INVALID else log_evidence - math.log(n),
        "log_evidence_se": math.sqrt(max(1 / ess - 1 / n, 0)) if ess else np.nan,
        "pareto_k": pareto_k(log_weights) if ess else np.nan,
        "reliable": not doubt,
        "n_draws": n,
        "n_invalid": target.n_invalid,
        "twisted": target.effort.is_twisted,
        "status": np.int32(status),
        "failed_at": np.int32(-1 if ess else target.failed_at),
        "_doubts": np.int32(doubt),
    }
    return control.as_arrays(ImportanceSample(**fields))


def posterior(
    key: Array,
    model: Model | Panel,
    observations: Any,
    log_prior: Callable[[Any], Any],
    *,
    n_samples: int,
    start: Fit | None = None,
    free: Collection[str] | None = None,
    fixed: Collection[str] = (),
    bounds: Bounds | None = None,
    method: Method | None = None,
    missing: Any = None,
    n_particles: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> ImportanceSample:
    """Sample the parameters' exact posterior, and estimate the evidence, with nothing to tune.

    This is importance sampling with an unbiased likelihood in the weights (Tran, Scharth, Pitt and
    Kohn, 2013). Tempered rounds carry a mixture of Student's t to the posterior, and fresh draws
    from it give the answer. They are independent, so they fill every core and device. The result
    depends on `key` alone. Python decides each round, so this cannot run under `jit`.

    Args:
        key: A JAX random key.
        model: The model, or a `Panel`. The search starts from its `params`.
        observations: As for `estimate`.
        log_prior: `log_prior(params)` is a scalar, on the parameters' own scale.
        n_samples: The number of samples. Draws go on until their effective number is as large.
        start: A `Fit`, whose maximum and covariance shape the first proposal. Its `free` and
            `bounds` hold unless you give others.
        free: The names of the entries of `params` that vary, in place of `fixed`.
        fixed: The names of those that keep their values.
        bounds: As for `pmmh`. The Jacobian is added for you.
        method: How twists are learnt and sampled. With None, runs are plain while that is
            precise enough, and then twisted if that measures better.
        missing: A boolean mask over time.
        n_particles: The particles of each run. Where runs are noisy, a draw has up to 128 of
            them. By default a draw has from 256 to 32,768 particles, as needed.
        mesh: A `jax.sharding.Mesh` whose devices share the draws. With several processes, each
            makes the same call and gets the whole result.
        progress: Show progress.

    Examples:
        >>> result = tj.posterior(
        ...     jax.random.key(0),
        ...     tj.models.local_level(),
        ...     tj.datasets.nile(),
        ...     lambda p: jax.scipy.stats.expon.logpdf(p["step_variance"], scale=5000),
        ...     n_samples=200,
        ...     free=["step_variance"],
        ...     bounds={"step_variance": (0, None)},
        ... )
        >>> result.samples["step_variance"].shape, bool(result.reliable)
        ((200,), True)
    """
    if not isinstance(model, Panel):
        check_model(model)
    _checks.function("log_prior", log_prior, "log_prior(params)")
    learner, n_samples = Learner(method), _checks.count("n_samples", n_samples)
    if n_particles is not None:
        _checks.particle_count("n_particles", n_particles)
    if control.is_traced((words := bits.key_words(key), model, start)):
        raise TypeError(
            "`posterior` decides each round in Python, so it cannot run under jit, vmap or grad. "
            "Call it outside, or use tj.pmmh, which can."
        )
    space, params = begun(model.params, start, fixed, free, bounds)
    if (d := space.limits.shape[1]) > _MOST_FREE:
        raise ValueError(
            f"{d:,} numbers are free, and the limit of `posterior` is {_MOST_FREE}. Name "
            "covariates in `fixed`, or the parameters in `free`; or use tj.pmmh."
        )
    models_at, series = _units(model, observations, missing, space)
    prior = Prior.of(log_prior, space, params)
    check_start(log_prior, space, params)
    check_proper(log_prior, space, params)

    params = jax.device_get(params)
    workers = Workers.of(mesh, min(map(n_threads, models_at(params), series)))
    rng = np.random.default_rng(np.asarray(words).tolist())
    shown = counter("draws", progress and jax.process_index() == 0)
    with shown as bar, np.errstate(all="ignore"), without_mesh():
        target = NoisyDensity(
            models_at, series, params, space, prior, learner, n_particles, workers, bar.update
        )
        sampler = importance.Sampler(target, rng, _first_proposal(target, rng, start))
        return _result(target, rng, *sampler(n_samples), n_samples)
