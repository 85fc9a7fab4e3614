"""Observations that a model would take in without complaint, though they are laid out wrongly."""

import jax

from twistjax._data.observations import Reading, Series
from twistjax._data.tables import columns_of_times, empty_columns
from twistjax._inspection.traces import Traces, traces_of
from twistjax._model import Model, state_like
from twistjax._tracing import on_numpy
from twistjax._tracing.flow import Flow

_FEW_TIMES = 3
_WIDE = 5  # numbers in one observation, for each time


def traces_for(model: Model, reading: Reading) -> Traces:
    """If the model does not take the observations, a column of theirs may be to blame."""
    try:
        return traces_of(model, reading.series)
    except (TypeError, ValueError) as error:
        causes = [
            f"The column {column!r} of {name} {cause}."
            for name, table in reading.tables.items()
            for columns, cause in (
                (empty_columns(table), "is empty, and may be one to drop"),
                (columns_of_times(table), "seems to hold times, which belong in its index"),
            )
            for column in columns
        ]
        if not causes or type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"{error} {' '.join(causes)}") from error


def _picks_from(traces: Traces, n_params: int, field: int) -> bool:
    """Whether the potential takes an observation apart, and so may know what each entry is."""
    program = traces.programs["log_potential"]
    flow = Flow(program, [i == n_params + 1 + field for i in range(len(program.inputs))])
    picking = on_numpy.PICKING | on_numpy.READS | {"dot_general"}
    return any(node.name in picking and any(flags) for node, flags in flow.inputs.items())


def _takes_any_width(model: Model, series: Series, field: int, axis: int) -> bool:
    leaves, structure = jax.tree.flatten(series.values)
    shape = [size + (i == axis) for i, size in enumerate(leaves[field].shape)]
    leaves[field] = jax.ShapeDtypeStruct(shape, leaves[field].dtype)
    try:
        state_like(model, Series(jax.tree.unflatten(structure, leaves), series.missing))
    except (TypeError, ValueError):
        return False
    return True


def check_shapes(model: Model, traces: Traces, reading: Reading, is_first: bool) -> None:
    n_times, n_params = len(next(iter(reading.tables.values())).values), len(jax.tree.leaves(model))
    of_state = {size for a in jax.tree.leaves(traces.like) for size in a.shape}
    is_sure = not is_first or reading.is_masked or (reading.line and reading.line.readings)
    for field, (name, table) in enumerate(reading.tables.items()):
        columns = columns_of_times(table)
        if columns and traces.programs and not _picks_from(traces, n_params, field):
            raise ValueError(
                f"The column {columns[0]!r} of {name} seems to hold times, but the model would "
                "take it for a measurement. Make it the index or drop it, or pass .to_numpy() if "
                "it is one."
            )
        shape = table.values.shape
        for axis in range(1, 1 if is_sure or n_times > _FEW_TIMES else len(shape)):
            is_wide = shape[axis] >= _WIDE * n_times and shape[axis] not in of_state
            if is_wide and _takes_any_width(model, reading.series, field, axis):
                raise ValueError(
                    f"{name} has shape {shape}, which would be read as {n_times} time(s), since "
                    "time is the first axis. If time runs along the rows, transpose it. If not, "
                    f"say so with missing=np.zeros({n_times}, bool)."
                )
