"""Why a run was INVALID. The step that failed is repeated on the host, for one particle."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twistjax import _notes
from twistjax._data.observations import Series
from twistjax._filter.scan import Run
from twistjax._filter.settings import Settings
from twistjax._filter.state import FilterState, first_time, resumed
from twistjax._filter.twist import Sampler, Twist
from twistjax._kernels.base import Kernel, Site
from twistjax._model import Model, log_potentials, state_like
from twistjax._numerics import bits, control, particles
from twistjax._numerics.particles import PyTree
from twistjax._tracing.interpreter import Interpreter, Values
from twistjax._tracing.program import Node, trace

_LARGEST_HISTORY = 2**27  # numbers
_SHOWN = 6  # numbers of one entry

_RULES: dict[str, list[tuple[str, str, Callable[[Array], Array]]]] = {
    "binomial": [
        ("n", "a whole number, 0 or more", _notes.is_count),
        ("p", "from 0 to 1", lambda p: (p >= 0) & (p <= 1)),
    ],
    "poisson": [("lam", "finite, and 0 or more", lambda lam: (lam >= 0) & (lam < np.inf))],
    "gamma": [("a", "finite and positive", lambda a: (a > 0) & (a < np.inf))],
}


def _is_note(node: Node) -> bool:
    return node.name == "name" and node.params["name"].startswith(_notes.PREFIX)


class _ComplaintError(Exception):
    """Ends an audit, since each further operation would be compiled by itself."""


class _Audit(Interpreter):
    """Runs a program on known values, up to the first argument that is out of range."""

    def __init__(self) -> None:
        super().__init__((), self._drawn)

    def enters(self, node: Node) -> bool:
        return not _is_note(node) and any(n.form == "draw" or _is_note(n) for n in node.walk())

    def apply(self, node: Node, values: Values) -> Values:
        if _is_note(node):
            complaint = node.params["name"].removeprefix(_notes.PREFIX)
            self._judge(node, complaint, *_notes.read(values[0]))
        with jax.disable_jit(False):
            return node.bind(values)

    def _drawn(self, node: Node, slot: Any, keys: Array, args: Values, memory: None) -> Any:
        kind = node.params["kind"]
        for (name, rule, holds), value in zip(_RULES.get(kind, ()), args, strict=False):
            self._judge(
                node, _notes.out_of_range(f"a {kind} draw", name, rule), value, holds(value)
            )
        return self.apply(node, [keys, *args])[0], memory

    def _judge(self, node: Node, complaint: str, value: Any, ok: Any) -> None:
        if (bad := np.asarray(value)[~np.asarray(ok)]).size:
            raise _ComplaintError(f" At {node.line}, {complaint.format(f'{bad[0]:.7g}')}.")


def _first_complaint(f: Callable[..., Any], *args: Any) -> str:
    program = trace(f, *args)[0]
    try:
        with jax.disable_jit():  # so that loops run in Python
            _Audit().run(program, jax.tree.leaves(args), None)
    except _ComplaintError as complaint:
        return str(complaint)
    return ""


def _show(population: PyTree) -> str:
    def leaf(a: Array) -> str:
        return np.array2string(np.asarray(a)[..., 0], threshold=_SHOWN, precision=5, separator=", ")

    return str(jax.tree.map(leaf, population)).replace("'", "")


def _pick(population: PyTree, i: Any) -> PyTree:
    return particles.take(population, jnp.asarray([i], np.int32))


def blame_move(kernel: Kernel, site: Site, x: PyTree, noise: PyTree, moved: PyTree, i: int) -> str:
    """How particle `i` came to hold a NaN, when `noise` moved it from `x`."""
    x, noise, moved = _pick((x, noise, moved), i)
    entries = jax.tree.leaves_with_path(moved)
    names = [f"x{jax.tree_util.keystr(path)}" for path, a in entries if np.isnan(a).any()]
    who = "`initial`" if x is None else "`transition`"
    source = "" if x is None else f", from x = {_show(x)}"
    why = _first_complaint(lambda x, noise: kernel.push(site, x, noise), x, noise)
    return f"{who} gave NaN in {', '.join(names)}{source}.{why}"


def _blame_potential(model: Model, x: PyTree, y: PyTree, t: Array, value: float) -> str:
    why = _first_complaint(lambda x: log_potentials(model, x, y, t), x)
    if not why and any(np.isnan(a).any() for a in jax.tree.leaves(y)):
        why = " The observation is partly missing, so the potential must skip its NaN entries."
    return (
        f"`log_potential` gave {value} for x = {_show(x)} and y = {_show(particles.alone(y))}.{why}"
    )


def blame_run(
    run: Callable[..., Run],
    seed: bits.Seed,
    model: Model,
    series: Series,
    twist: Twist | None,
    settings: Settings,
    state: FilterState | None,
    failed_at: int,
) -> str | None:
    """What made `run`, with these arguments, INVALID at `failed_at`; or None if that is unclear."""
    k, n = failed_at - int(first_time(state)), settings.n_particles
    like = state_like(model)
    if k < 0 or n * (k + 1) * particles.size(like) > _LARGEST_HISTORY:
        return None
    series = control.row(series._replace(end=None), slice(k + 1))
    if twist is not None:
        twist = dataclasses.replace(
            twist, _rows=control.row(twist._rows, slice(k + 1)), _length=k + 1
        )
    settings = dataclasses.replace(settings, history=True, keep_noise=True)
    again = jax.jit(lambda: run(seed, model, series, twist, settings, state))()
    clouds, t = again.records.cloud, jnp.int32(failed_at)
    now = control.row(clouds, k)
    assert clouds is not None and now is not None
    guilty = np.flatnonzero((now.log_prior != -np.inf) & ~(now.log_potential < np.inf))
    if not guilty.size:
        return None
    i = int(guilty[0])
    if not particles.has_nan(now.particles)[i]:
        y = control.row(series.values, k)
        return _blame_potential(model, _pick(now.particles, i), y, t, float(now.log_potential[i]))
    form = (twist._sampler if twist else Sampler()).form
    if k > 0:
        before, noise = control.row((clouds.particles, again.noise[1]), k - 1)
    elif start := resumed(seed, state, like, n):
        before, noise = start.population, again.noise[0]
    else:
        site = Site(model.params, t, None)
        return blame_move(form(model.initial, site), site, None, again.noise[0], now.particles, i)
    parents, site = particles.take(before, now.ancestors), Site(model.params, t, like)
    return blame_move(form(model.transition, site), site, parents, noise, now.particles, i)
