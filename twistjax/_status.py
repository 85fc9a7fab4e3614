"""How a run ended, and what every result shares."""

import contextlib
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax import _stored
from twistjax._numerics.derivatives import without_derivative


class Status(enum.IntEnum):
    """The values of a result's `status`.

    Attributes:
        OK: All is well.
        IMPOSSIBLE: Every particle had potential −inf at some time. The log-likelihood is −inf.
        INVALID: A potential was NaN or +inf, or a live particle drew a NaN. It is NaN.
    """

    OK = 0
    IMPOSSIBLE = 1
    INVALID = 2


_CAUSES = {
    Status.IMPOSSIBLE: (
        "every particle had potential -inf. The model cannot produce this observation, or too "
        "few particles came near it: check the data and `params`, or use more particles."
    ),
    Status.INVALID: (
        "`log_potential` gave NaN or +inf, or a kernel drew NaN. Check for a parameter out of its "
        "range, a state outside the potential's domain, or a partly missing observation."
    ),
}


class FilterError(RuntimeError):
    """What `result.check()` raises for a run that failed."""


def status_of(log_likelihood: Array) -> Array:
    failure = jnp.where(log_likelihood == -jnp.inf, Status.IMPOSSIBLE.value, Status.INVALID.value)
    return jnp.where(jnp.isfinite(log_likelihood), Status.OK.value, failure).astype(np.int32)


def _brief(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k}: {_brief(k, v)}" for k, v in value.items()) + "}"
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray):
        return "<traced>" if isinstance(value, jax.core.Tracer) else f"<{type(value).__name__}>"
    array = np.asarray(value)
    if name == "status":
        counts = {s.name: int(np.sum(array == s)) for s in Status if np.any(array == s)}
        return ", ".join(f"{n} {s}" if array.ndim else s for s, n in counts.items())
    if array.dtype == bool:
        return f"{array.sum()} of {array.size}" if array.ndim else str(array)
    if array.ndim == 0:
        return f"{array.item():.{8 if name == 'log_likelihood' else 4}g}"
    finite = array[np.isfinite(array)]
    span = f" from {finite.min():.6g} to {finite.max():.6g}" if finite.size else ""
    return f"<{'×'.join(map(str, array.shape))} values{span}>"


class Summarised:
    """Prints the fields in `_shown` briefly, and only names the others."""

    _shown: ClassVar[tuple[str, ...]]

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        lines = [f"{name}: {_brief(name, getattr(self, name))}" for name in self._shown]
        others = [n for n in names if n not in self._shown and getattr(self, n) is not None]
        others = [name for name in others if not name.startswith("_")]
        if others:
            lines.append("also: " + ", ".join(others))
        return "\n  ".join([type(self).__name__, *lines])

    def _without_derivatives(self, inputs: Any, *names: str) -> Self:
        """These fields only describe the runs, and refuse to be differentiated in `inputs`."""
        for name in names:
            message = (
                f"`{name}` of a {type(self).__name__} has no derivative. To use it as a constant, "
                "pass it through jax.lax.stop_gradient."
            )
            vars(self)[name] = without_derivative(getattr(self, name), inputs, message, True)
        return self


class Checked(Summarised):
    """A result that can fail."""

    status: Array
    failed_at: Array

    def _with_post_mortem(self, blame: Callable[[int], str | None]) -> Self:
        """Let `check` call `blame(failed_at)`. It is no part of the PyTree, and is not pickled."""
        if not isinstance(self.status, jax.core.Tracer):
            vars(self)["_blame"] = blame
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_blame"}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(_stored.upgraded(type(self).__name__, stored))

    def check(self) -> Self:
        """Return the result, or raise `FilterError` with the time and cause of a failure.

        To name what made a run INVALID, this repeats the run. That needs the result as it came
        from a call outside `jit` and `vmap`; for any other, it lists the likely causes.
        """
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("`check()` runs on the host. Return the result from jit first.")
        status = np.asarray(self.status)
        failures = np.argwhere(status != Status.OK)
        if len(failures) == 0:
            return self
        first = tuple(failures[0].tolist())
        code = Status(status[first])
        which = f"{len(failures)} of {status.size} runs failed. Run {list(first)}: " * bool(first)
        time = np.asarray(self.failed_at)[first]
        culprit = None
        if code == Status.INVALID and "_blame" in vars(self):
            with contextlib.suppress(Exception):  # a post-mortem must never hide the failure
                culprit = vars(self)["_blame"](int(time))
        raise FilterError(f"{which}{code.name} at time {time}: {culprit or _CAUSES[code]}")
