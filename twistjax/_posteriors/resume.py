"""Continuing stored chains.

Format 2 is format 1 with a fingerprint of the data and the fixed values. In both, "twist" holds
the leaves of whichever twist the chains began with.
"""

import dataclasses
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twistjax import _checks
from twistjax._kernels.simulator import Simulator
from twistjax._likelihood.learn import Learner
from twistjax._model import state_like
from twistjax._numerics import bits, control, particles
from twistjax._posteriors.chains import CHUNK, FORMAT, Chains, Job, State
from twistjax._space import Space, named_leaves
from twistjax._twists.methods.bootstrap import Bootstrap
from twistjax._twists.methods.default import LARGEST_LOOKAHEAD
from twistjax._twists.methods.lookahead import Lookahead

_AUDITS = 5


@jax.jit
def _digest(arrays: list[Array], salt: Array) -> Array:
    total = salt
    for a in arrays:
        if jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
            a = jax.random.key_data(a)
        if jnp.issubdtype(a.dtype, jnp.inexact):  # in float32, so that either precision agrees
            a = jnp.real(a).astype(np.float32)
            a = lax.bitcast_convert_type(jnp.where(jnp.isnan(a), np.float32("nan"), a), np.uint32)
        places = bits.child_word(total, bits.counters((a.size,)))
        total = total + bits.child_word(places, a.ravel()).sum(dtype=np.uint32)
    return total


def fingerprint(space: Space, job: Job) -> Array:
    """One word that changes with the data, the fixed values, or the choice of free entries."""
    fixed = [a for name, a in named_leaves(job.model.params).items() if name not in space.names]
    arrays = [*jax.tree.leaves(job.series.values), job.series.missing, *fixed]
    return _digest(arrays, np.uint32(zlib.crc32(repr(space.names).encode())))


def _unsuitable() -> ValueError:
    return ValueError(
        "`state` does not suit this call. Pass the `state` of an earlier result, with the same "
        "model, observations, `n_chains`, `bounds`, `fixed`, and `method` or `twist`."
    )


def _shapes(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree)


def _with_its_method(chains: Chains, job: Job, twist: list[Array]) -> Chains:
    """Chains on a simulator keep the method that `None` meant when they began."""
    if chains.learner.method is None and isinstance(job.model.transition, Simulator):
        small = particles.size(state_like(job.model, job.series)) <= LARGEST_LOOKAHEAD
        old = dataclasses.replace(chains, learner=Learner(Lookahead() if small else Bootstrap()))
        if not chains.relearn and _shapes(old.start(job)["twist"]) == _shapes(twist):
            return old
    return chains


def _is_overstated(chains: Chains, job: Job, state: State) -> Array:
    """Whether fresh runs contradict a stored likelihood: all that format 1 lets us ask."""

    def fresh(seed: bits.Seed) -> Array:
        trial = job._replace(seed=seed, restart=state["step"])
        return chains.advance(trial, state, 0, CHUNK)[0]["log_likelihood"]

    seeds = bits.children(bits.child(job.seed, 2**31 - 1), _AUDITS)
    runs = (
        lax.map(fresh, seeds)
        if control.is_traced((job, state))
        else jnp.stack([*map(fresh, seeds)])
    )
    # An honest stored value lies above fresh ones by about their variance, having been accepted.
    sd = jnp.nan_to_num(runs.std(0, ddof=1))
    allowed = jnp.minimum(3 + 4 * sd + 2 * sd**2, 3 + 10 * sd)
    best = jnp.where(jnp.isnan(runs), -jnp.inf, runs).max(0)
    return jnp.any(state["log_likelihood"] > best + jnp.minimum(allowed, 30))


def resumed(stored: Any, chains: Chains, job: Job) -> tuple[Chains, State, Array]:
    """The chains, their state in today's format, and whether its likelihoods must be redone."""
    if not isinstance(stored, dict) or not isinstance(stored.get("twist"), list):
        raise _unsuitable()
    chains, is_old = _with_its_method(chains, job, stored["twist"]), "fingerprint" not in stored
    fresh = {**chains.start(job), "fingerprint": fingerprint(chains.space, job)}
    state = {"fingerprint": fresh["fingerprint"], **stored}

    # A twist in an older layout is learnt again, at each chain's centre.
    leading = {np.shape(a)[:2] for a in stored["twist"]}
    relearnt = is_old and _shapes(stored["twist"]) != _shapes(fresh["twist"])
    if relearnt and fresh["twist"] and leading == {(chains.n_chains, job.series.length)}:
        state["twist"] = fresh["twist"]
    if not control.same_structure(state, fresh) or _shapes(state) != _shapes(fresh):
        raise _unsuitable()
    state = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), state, fresh)
    if not control.is_traced(state) and not (
        np.allclose(state["bounds"], fresh["bounds"], rtol=1e-6, atol=0)
        and state["format"] in (1, FORMAT)
    ):
        raise _unsuitable()

    log_prior = chains.log_priors(job, state["position"])
    changed = state["fingerprint"] != fresh["fingerprint"]
    changed |= ~jnp.isclose(log_prior, state["log_prior"], 1e-4, 1e-3, equal_nan=True).all()
    state |= {name: fresh[name] for name in ("fingerprint", "format")}
    if is_old:
        changed |= _is_overstated(chains, job, state)
    if not control.is_traced(changed) and changed:
        _checks.warn(
            "`state` comes from other observations, fixed values or prior. The chains go on from "
            "where they were, with a fresh likelihood. Pass `n_warmup` to let them settle again."
        )
    return chains, state, changed | relearnt
