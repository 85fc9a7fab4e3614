"""A model with its labelled covariates matched to the times of a call."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from twistjax._data import matching
from twistjax._data.arrays import X64
from twistjax._data.continuation import Dates
from twistjax._data.matching import BY_POSITION, Arrangement
from twistjax._data.observations import out_of_order
from twistjax._data.sources import Source, named
from twistjax._data.timeline import timeline_of
from twistjax._inspection.time_reads import IRREGULAR, TimeRead, time_reads, timing_of
from twistjax._inspection.traces import Traces
from twistjax._model import Matched, Model, matched_of
from twistjax._names import paths_of, spelt


def _arrangement(
    name: str,
    shape: tuple[int, ...],
    source: Source,
    read: TimeRead,
    dates: Dates | None,
    start: Any,
) -> Arrangement | None:
    axis = source.axis(read.axis)
    if source.is_replaced:
        _check_replaced(name, read, source, dates, start)
        return None
    own = timeline_of(name, axis)
    others = (level for i in range(len(shape)) if i != read.axis for level in source.axis(i))
    is_turned = any(level.labels.dtype.kind == "M" for level in others)
    if is_turned and not read.interpolated and not (own and own.readings):
        raise ValueError(
            f"{name} has its dates on another axis than is read by time. Transpose it."
        )
    if own is None:
        return None
    if read.interpolated:
        matching.check_in_order(name, own)
    elif read.pace != 1:
        begins = dates if not isinstance(start, jax.core.Tracer) and start == 0 else None
        matching.check_own_pace(name, own, begins, read.pace != IRREGULAR)
    elif not isinstance(start, jax.core.Tracer):
        return matching.by_label(name, own, read.axis, dates, start)
    elif dates and dates.line.readings and own.readings:
        raise ValueError(
            f"{name} is matched to the observations by its dates, which needs the time of `state`, "
            f"and that is traced. Go on outside jit, or {BY_POSITION}."
        )
    else:
        matching.check_in_order(name, own)
    return None


def _check_replaced(
    name: str, read: TimeRead, source: Source, dates: Dates | None, start: Any
) -> None:
    """New values go by position, unless they may be meant for the old table's dates."""
    own = timeline_of(name, source.axis(read.axis))
    if not own or not own.readings or not dates or read.interpolated or read.pace != 1:
        return
    is_cut = dates.end == read.length != len(own.labels)
    if isinstance(start, jax.core.Tracer) or is_cut:
        return
    old = matching.by_label(name, own, read.axis, dates, start)
    if old and old.moves and not old.lacks(np.arange(start, dates.end)).all():
        raise ValueError(
            f"{name} was a dated table that did not line up with the observations, and its new "
            "values have no dates. Give them theirs, as a Series or DataFrame, or build a new "
            "tj.Model if row 0 is that of the first observation."
        )


def _check_follow(traces: Traces, model: Model, found: dict[int, Arrangement], length: int) -> None:
    """The observations were sorted, and a table without labels may be in either order."""
    names = list(named(model.params))
    for _, _, leaf, read in timing_of(traces, model.params).lookups:
        if leaf not in found and (
            (read.pace == 1 and not read.interpolated) or read.length == length
        ):
            partner = "a table that the model closes over" if leaf is None else names[leaf]
            raise out_of_order(partner, "take the covariate from the sorted table")


def _check_may_move(traces: Traces, model: Model, found: dict[int, Arrangement], i: int) -> None:
    """Moving a table's rows must change nothing but which of them each time reads."""
    timing, tables, arrangement = timing_of(traces, model.params), named(model.params), found[i]
    name = list(tables)[i]
    length = tables[name].shape[arrangement.axis]
    faults = [
        "also uses it as a whole, as in a mean"
        for summed in timing.summed
        if summed == (i, arrangement.axis) and len(arrangement.order) > length
    ]
    for _, _, leaf, read in timing.lookups:
        if leaf == i and read.interpolated:
            faults.append("also interpolates it")
        elif leaf not in found and read[1:] == (length, False, 1):
            faults.append("reads another table of its length, which has no dates")
    if faults:
        raise ValueError(
            f"{name} runs from {arrangement.span}, so its rows must be matched to the "
            f"observations, but the model {min(faults)}. Begin the tables at the first observation."
        )


def without_labels(model: Model) -> Model:
    """For tracing, so that new dates trace nothing."""
    return model._as_matched(Matched({}, frozenset())) if model._sources else model


def on_dates(
    model: Model,
    traces: Traces,
    dates: Dates | None,
    start: Any = 0,
    n_sorted: int = 0,
    needs_dates: bool = False,
) -> Model:
    """`n_sorted` counts the observations, if their rows came in another order than time's.

    `traces` are those of the model `without_labels`.
    """
    if model._stamp.matched is not None:
        return model
    sources, found, blurred = dict(model._sources), {}, set()
    reads = time_reads(traces, model.params) if sources else []
    for i, ((name, leaf), read) in enumerate(zip(named(model.params).items(), reads, strict=False)):
        if (source := sources.get(name)) is None:
            continue
        if source.is_blurred:
            blurred.add(i)
            if isinstance(leaf, jax.core.Tracer):
                raise ValueError(
                    f"{name} has values too close together for float32, and is traced, so it "
                    f"cannot be told whether that matters. Subtract an origin, or {X64}. If 7 "
                    'digits are enough, convert it with .astype("float32").'
                )
        if source.levels and not traces.programs:
            raise ValueError(
                f"The model's code could not be read, so {name} cannot be matched to the "
                f"observations by its labels. Cut it to their times, and {BY_POSITION}."
            )
        if read is None or not source.levels:
            continue
        if needs_dates and not (dates and dates.line.readings) and read.pace == 1:
            raise ValueError(
                f"{name} was matched to the observations by its dates, but `state` has lost them, "
                "as it does in jit, scan and tree.map. Pass the state as the filter gave it, or "
                "dated observations; or begin the table at the first observation."
            )
        if arrangement := _arrangement(name, leaf.shape, source, read, dates, start):
            found[i] = arrangement
    for i, arrangement in found.items():
        if arrangement.moves:
            _check_may_move(traces, model, found, i)
    if n_sorted:
        _check_follow(traces, model, found, n_sorted)
    return model._as_matched(Matched(found, frozenset(blurred)))


def moved_leaves(model: Model) -> list[int]:
    return [i for i, arrangement in matched_of(model).arrangements.items() if arrangement.moves]


def check_may_vary(model: Model, names: Collection[str]) -> None:
    """Of a matched model, and the `names` of leaves as results spell them."""
    paths = paths_of(model.params)
    for i in moved_leaves(model):
        if (name := spelt(paths[i])) in names:
            raise ValueError(
                f"{name!r} is a dated table whose rows do not line up with the observations, so it "
                "cannot vary in this call. Cut it to their times, as with .reindex()."
            )
