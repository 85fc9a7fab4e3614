"""What both samplers say of a NaN beside the posterior's mass, and of mass beyond their draws."""

import contextlib

import numpy as np

from twistjax._filter.culprit import blame_run
from twistjax._filter.result import run_twisted
from twistjax._filter.settings import Settings
from twistjax._numerics.particles import PyTree
from twistjax._posteriors.prior import Prior
from twistjax._posteriors.problem import Problem
from twistjax._posteriors.tails import Tail
from twistjax._programs import runs
from twistjax._space import Space, labels, named_leaves
from twistjax._status import Status

_SHOWN = 12  # numbers of a point
_TRIES = 8  # runs in which to meet a NaN again, since few particles may draw it


def of_nan(point: PyTree, cause: str = "") -> str:
    """`point` holds the free entries of `params`."""
    parts = [
        f"{label} = {value:.4g}"
        for name, leaf in named_leaves(point).items()
        for label, value in zip(labels(name, leaf.shape), np.ravel(leaf), strict=True)
    ]
    where = ", ".join(parts[:_SHOWN]) + ", …" * (len(parts) > _SHOWN)
    return (
        f"The density is NaN beside the posterior's mass, so part of it is left out: at {where}. "
        f"{cause}{' ' * bool(cause)}Mend that, or rule such values out by `bounds`."
    )


def cause_of_nan(problem: Problem, space: Space, prior: Prior, z: np.ndarray) -> str:
    """From plain runs at the position `z`."""
    if np.isnan(prior.on_host(z[None], problem.params)[0]):
        return "`log_prior` gave NaN or +inf. Where the prior is zero, it must give -inf."
    settings, names = Settings(256), problem.layout.names
    with np.errstate(all="ignore"):
        models = problem.at(space, z).models
    for attempt in range(_TRIES):
        for i, unit in enumerate(zip(models, problem.series, strict=True)):
            seed = np.array([attempt, i], np.uint32)
            run = runs.run(seed, *unit, None, settings).brief
            if run.status == Status.INVALID:
                t, culprit = int(run.failed_at), None
                with contextlib.suppress(Exception):  # a post-mortem must never hide the result
                    culprit = blame_run(run_twisted, seed, *unit, None, settings, None, t)
                place = f" in unit {names[i]!r}" if names else ""
                return f"At time {t}{place}, {culprit or 'the model gave NaN.'}"
    return "The model gave NaN there, though not in every run."


def of_tail(tail: Tail, space: Space) -> str:
    label = space.labels[space.directions()[:, tail.coordinate].argmax()]
    # The position rises with the value, whatever the bounds.
    way = f"as {label!r} {'rises' if tail.side > 0 else 'falls'}"
    if tail.share == np.inf:
        return (
            f"The posterior is improper, or too nearly so to tell: its density does not decay {way}"
            ", so the evidence means nothing. Give that parameter a prior that does decay."
        )
    return (
        f"About {tail.share / (1 + tail.share):.0%} of the posterior lies beyond the draws, in a "
        f"long tail {way}. The data cannot tell those values apart, so choose a prior that puts "
        "less mass there."
    )
