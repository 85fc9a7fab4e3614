"""A model's functions, traced once for each set of shapes, and the values to run them on."""

import contextlib
import copy
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from twistjax import _checks
from twistjax._data.observations import Series
from twistjax._data.static import as_given, statics
from twistjax._inspection.closures import reachable, snapshot
from twistjax._inspection.randomness import HostDrawError, HostDraws
from twistjax._kernels.base import Kernel, Site
from twistjax._kernels.gaussian import Gaussian
from twistjax._kernels.noise_driven import NoiseDriven
from twistjax._kernels.poisson_gamma import PoissonGamma
from twistjax._kernels.simulator import Simulator
from twistjax._model import Model, explained, state_like
from twistjax._numerics import bits
from twistjax._numerics.particles import PyTree
from twistjax._tracing.constants import refresh, tracers_in
from twistjax._tracing.examination import STATE, TIME, Examination, Value, on_host, shared
from twistjax._tracing.fingerprint import fingerprint
from twistjax._tracing.keys import Obstacle, is_key, obstacles
from twistjax._tracing.marks import IN_FULL
from twistjax._tracing.program import Program, trace

_KEPT = 24  # sets of traces

# These wait for XLA's own threads, and deadlock if enough programs do so at once. A callback may
# not expect company.
_BLOCKING = {
    *("cholesky", "triangular_solve", "lu", "qr", "geqrf", "householder_product", "svd"),
    *("eig", "eigh", "schur", "hessenberg", "tridiagonal", "tridiagonal_solve", "fft"),
    *("custom_linear_solve", "ffi_call", "pure_callback", "io_callback"),
}


def is_thread_safe(program: Program) -> bool:
    return not any(node.name in _BLOCKING for node in program.walk())


@contextlib.contextmanager
def _optional() -> Iterator[None]:
    """A model that runs is not stopped because it holds something that the checks cannot read."""
    try:
        yield
    except HostDrawError:
        raise
    except Exception as error:
        _checks.warn(f"The model could not be checked for covariates or precision: {error!r}.")


class Inputs:
    """What one call supplies, by name. A value is fetched from its device only if it is needed."""

    def __init__(self, model: Model, series: Series | None, start: Any, length: int):
        self.params, self.observed = model.params, series and series.values
        self.start = None if isinstance(start, jax.core.Tracer) else int(start)
        self.length = length

    def at_the_start(self) -> "Inputs":
        inputs = copy.copy(self)
        inputs.start = 0
        return inputs

    def _leaves(self, name: str) -> list[Any]:
        return jax.tree.leaves(self.params if name == "params" else self.observed)

    def times(self, function: str) -> np.ndarray | None:
        """Those at which the filter calls one of the model's functions, unless they are traced."""
        if self.start is None:
            return np.zeros(0, np.int32) if function == "initial" else None
        times = np.arange(self.start, self.start + self.length, dtype=np.int32)
        is_kernel = function in ("initial", "transition")
        return times[(times > 0) ^ (function == "initial")] if is_kernel else times

    def fetch(self, source: Any) -> np.ndarray | None:
        if source == TIME:
            return np.array([-1 if self.start is None else self.start, self.length])
        return on_host(self._leaves(source[0])[source[1]]) if isinstance(source, tuple) else None

    def name(self, source: Any) -> str:
        tree = self.params if source[0] == "params" else self.observed
        path = jax.tree.leaves_with_path(tree)[source[1]][0]
        return f"`{source[0]}{jax.tree_util.keystr(path)}`"

    def values(self, function: str) -> list[Value]:
        """The arguments that come before the state."""
        values = [shared(a, ("params", i)) for i, a in enumerate(self._leaves("params"))]
        values.append(Value(self.times(function), None, frozenset([TIME])))
        if function == "log_potential":
            for i, a in enumerate(self._leaves("observations")):
                values.append(Value(on_host(a), None, frozenset([("observations", i), TIME])))
        return values


class _Verdict(NamedTuple):
    evidence: dict[Hashable, Any]
    findings: Any


@dataclasses.dataclass(eq=False)
class Traces:
    """A program takes `params`, `t`, the observation, the state and the noise, if it has them."""

    like: PyTree
    programs: dict[str, Program]
    draws_on_host: bool
    fingerprint: str  # taken at once, since a program shares the arrays that it closes over
    simulators: dict[Any, Any] = dataclasses.field(default_factory=dict)  # for `remembering`
    _verdicts: dict[Any, _Verdict] = dataclasses.field(default_factory=dict)
    _in_full: dict[str, Program] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def captures_tracers(self) -> bool:
        return any(map(tracers_in, self.programs.values()))

    @functools.cached_property
    def is_thread_safe(self) -> bool:
        return bool(self.programs) and all(map(is_thread_safe, self.programs.values()))

    @functools.cached_property
    def has_open_loops(self) -> bool:
        """Whether the work of a run can depend on the parameters, as the number of events does."""
        return any(node.has_open_loops for own in self.programs.values() for node in own.nodes)

    @functools.cached_property
    def tied_draws(self) -> list[str]:
        """The lines at which a simulator draws with a key that makes another draw too."""
        found: dict[Any, Obstacle | None] = {}
        for name, program in self.programs.items():
            if name != "log_potential" and any(node.form == "draw" for node in program.walk()):
                with _optional():
                    found |= obstacles(program, -1) if is_key(program.inputs[-1]) else {}
        return sorted({node.line for node, why in found.items() if why == Obstacle.TIED})

    def run(
        self,
        examination: Examination,
        function: str,
        inputs: Inputs,
        state: list[Value] | None = None,
    ) -> list[Value]:
        """Given no `state`, it and the noise are unknown. Given one, normal noise is 0."""
        program, unknown = self.programs[function], Value(sources=frozenset([STATE]))
        values = inputs.values(function) + (state or [])
        for var in program.inputs[len(values) :]:
            is_noise = state is not None and var.aval.dtype == bits.real()
            values.append(shared(np.zeros(var.aval.shape, bits.real())) if is_noise else unknown)
        return examination.run(program, values)

    def remembered(
        self,
        examine: Callable[["Traces", Inputs], tuple[Any, set[Hashable]]],
        inputs: Inputs,
        digest: Callable[[np.ndarray], Any],
    ) -> Any:
        """The findings of `examine`, which runs again only if a value that it consulted changes."""

        def evidence(sources: Any) -> dict[Hashable, Any]:
            found = {s: None if (a := inputs.fetch(s)) is None else digest(a) for s in sources}
            return found | {"begins": (inputs.start == 0, inputs.length == 1)}

        verdict = self._verdicts.get(examine)
        if verdict is None or evidence(verdict.evidence) != verdict.evidence:
            findings, consulted = list[Any](), set[Hashable]()
            with _optional():
                findings, consulted = examine(self, inputs)
            verdict = self._verdicts[examine] = _Verdict(evidence(consulted), findings)
        return verdict.findings


def _of_one_particle(kernel: Kernel) -> tuple[Callable[..., Any], Any]:
    """A function of `(params, t, x, noise)`, and its noise. Its last leaves are a state."""
    if isinstance(kernel, Gaussian):
        return lambda p, t, x, _: kernel.moments_of_one(Site(p, t, None), x)[::-1], None
    if isinstance(kernel, PoissonGamma):
        return lambda p, t, x, _: _mean(*kernel.f(p, x, t)), None
    if isinstance(kernel, NoiseDriven):
        noise = jax.ShapeDtypeStruct(kernel.noise_shape, bits.real())
        return lambda p, t, x, noise: kernel.f(p, x, noise, t), noise
    return _of_simulator(kernel.f if isinstance(kernel, Simulator) else kernel)


def _of_simulator(f: Callable[..., Any]) -> tuple[Callable[..., Any], Any]:
    return lambda p, t, x, key: f(key, p, x, t), jax.eval_shape(jax.random.key, 0)


def _mean(shape: Any, poisson_rate: Any, rate: Any) -> Any:
    return (shape + poisson_rate) / rate


def _programs(
    model: Model, series: Series | None, observe: Any, like: PyTree, watch: HostDraws | None
) -> dict[str, Program]:
    def program(name: str, f: Callable[..., Any], *args: Any) -> Program:
        t = jax.ShapeDtypeStruct((), np.int32)

        def once() -> Program:
            return trace(lambda p, *rest: f(as_given(p), *rest), model.params, t, *args)[0]

        return watch.steady(name, once) if watch else once()

    programs = {}
    for name, x in (("initial", None), ("transition", like)):
        f, noise = _of_one_particle(getattr(model, name))
        programs[name] = program(name, f, x, noise)
    if series is not None:
        y = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), series.values)
        programs["log_potential"] = program(
            "log_potential", lambda p, t, y, x: model.log_potential(p, x, y, t), y, like
        )
    if observe is not None:
        f, key = _of_simulator(observe)
        programs["observe"] = program("observe", f, like, key)
    return programs


def _code_of(model: Model) -> list[Any]:
    return [model.initial, model.transition, model.log_potential, *statics(model.params)]


def _traced(model: Model, series: Series | None, observe: Any) -> Traces:
    watch = HostDraws(*_code_of(model), observe)
    like, programs = state_like(model, series), {}
    if observe is not None:
        (f, key), t = _of_simulator(observe), np.int32(0)
        with explained("observe"):
            jax.eval_shape(lambda p, *rest: f(as_given(p), *rest), model.params, t, like, key)
    with _optional():
        programs = _programs(model, series, observe, like, watch)
    return Traces(like, programs, watch.drew, fingerprint(programs))


def _still_hold(traces: Traces, model: Model, series: Series | None, observe: Any) -> bool:
    """Whether the functions compute what they did, or the data that they close over changed."""
    try:
        now = _programs(model, series, observe, traces.like, None)
    except Exception:  # tracing afresh will name the cause
        return not traces.programs
    return fingerprint(now) == traces.fingerprint and not any(map(tracers_in, now.values()))


_traces: dict[Any, Traces] = {}
_LOCK = threading.RLock()


def notice_changes(model: Model, observe: Any = None) -> None:
    """Have the model traced again if what its functions close over is not as it was."""
    now = snapshot(*_code_of(model), observe)
    with _LOCK:
        if model._stamp.snapshots.get(observe) != now:
            model._stamp.checked.clear()
            model._stamp.snapshots[observe] = now


def traces_of(model: Model, series: Series | None, observe: Any = None) -> Traces:
    leaves, structure = jax.tree.flatten((model, series and series.values))
    shapes = ((np.shape(a), getattr(a, "dtype", type(a))) for a in leaves)
    key = structure, observe, bits.real(), *shapes
    with _LOCK:
        traces, checked = _traces.pop(key, None), model._stamp.checked
        if traces is None or traces not in checked:
            refresh(reachable(*_code_of(model), observe))
        if traces is None or not (traces in checked or _still_hold(traces, model, series, observe)):
            traces = _traced(model, series, observe)
        if not traces.captures_tracers:
            _traces[key] = traces
            checked.add(traces)
            for old in list(_traces)[:-_KEPT]:
                del _traces[old]
    return traces


def programs_in_full(model: Model, series: Series) -> dict[str, Program]:
    """With no uniform read as a choice, which is how checkpoints know a model's code."""
    traces = traces_of(model, series)
    if traces.programs and not traces._in_full:
        with IN_FULL(True):
            traces._in_full = _programs(model, series, None, traces.like, None)
    return traces._in_full
