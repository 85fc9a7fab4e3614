"""What R-hat cannot show of `pmmh`'s chains: NaNs beside their mass, and mass beyond them."""

import dataclasses
from typing import Any

import numpy as np

from twistjax._numerics import bits
from twistjax._posteriors import reasons
from twistjax._posteriors.chains import Chains, Job, State
from twistjax._posteriors.draws import NEGLIGIBLE, Draws, Rng
from twistjax._posteriors.problem import Problem
from twistjax._posteriors.result import LEAST_ESS, Posterior
from twistjax._posteriors.start import samples_at
from twistjax._posteriors.tails import heaviest_tail
from twistjax._posteriors.target import PriorOnHost
from twistjax._posteriors.walk import Draw, Point

# The shortest quarter of tuned steps go about half an sd in a coordinate, in any dimension. Their
# chance to cross an edge is then about the mass that a normal law would have beyond it.
_SHORT, _TUNED = 0.25, 0.5
_BEYOND = 10  # over the ESS: more mass than chance would leave beyond the outermost draw


def nan_beside_the_mass(xp: Any, draws: Draw) -> Any:
    """The end of the shortest step that met a NaN; or NaNs, if short steps seldom meet one."""
    is_invalid = draws.invalid.ravel()
    z, steps = (a.reshape(len(is_invalid), -1) for a in (draws.point.position, draws.increment))
    lengths = xp.sqrt(((steps / xp.maximum(z.std(0), 1e-15)[None]) ** 2).mean(1))
    longest = xp.quantile(lengths, _SHORT)
    rate = (is_invalid & (lengths <= longest)).mean() / _SHORT
    nearest = (z + steps)[xp.where(is_invalid, lengths, np.inf).argmin()]
    return xp.where(rate > NEGLIGIBLE * xp.minimum(longest / _TUNED, 1), nearest, np.nan)


@dataclasses.dataclass
class _Density(PriorOnHost):
    """By the chains' own program and twists."""

    chains: Chains
    job: Job
    state: State

    def __call__(self, rng: Rng, z: np.ndarray) -> np.ndarray:
        inputs = self.job, self.state, rng.integers(2**31, dtype=np.int32), z.astype(bits.real())
        return self.log_prior(z) + np.asarray(self.problem.drive(self.chains.evaluate, *inputs))


def findings(
    chains: Chains, problem: Problem, job: Job, result: Posterior, kept: Point, invalid_at: Any
) -> str:
    space = chains.walker.space
    if not np.isnan(invalid_at).any():
        cause = reasons.cause_of_nan(problem, space, job.prior, invalid_at)
        return reasons.of_nan(samples_at(space, invalid_at, problem.params), cause)
    if (ess := result._least_ess) < LEAST_ESS:
        return ""
    rows = kept.position.reshape(-1, len(invalid_at)).astype(float)
    z, first, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    values = (kept.log_likelihood + kept.log_prior).ravel()[first].astype(float)
    density = _Density(problem, space, job.prior, chains, job, result.state)
    rng = np.random.default_rng(np.asarray(job.seed).tolist())
    with np.errstate(all="ignore"):
        tail = heaviest_tail(density, rng, Draws(z, values, values - np.log(counts)))
    return reasons.of_tail(tail, space) if tail and tail.share > _BEYOND / ess else ""
