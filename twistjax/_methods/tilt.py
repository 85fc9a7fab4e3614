"""Sampling from a tilted kernel."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from twistjax._filter.twist import Look, Move, Step
from twistjax._kernels.base import Kernel, Site, Tiltable, Tilted, TiltedDraw
from twistjax._learning.defence import defend
from twistjax._learning.method import Lesson, Report, fit_family
from twistjax._learning.modes import MOST_MODES, Modes, fit_modes
from twistjax._learning.quadratic import Quadratic
from twistjax._learning.rehearsal import rehearse
from twistjax._methods.defended import MOST_DEFENCE, DefendedMethod
from twistjax._numerics import bits, control, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.weights import Weights, log_add, weigh


class Row(NamedTuple):
    modes: Modes
    defence: Array
    anchors: PyTree  # for each mode, a typical parent


class _Plan(NamedTuple):
    row: Row
    tilts: PyTree  # the kernel's plan for each mode


class _Pick(NamedTuple):
    """One mode for each particle."""

    mode: Array
    log_mass: Array
    law: PyTree


class _Picks(NamedTuple):
    log_total: Array  # the mass of all the modes
    aimed: _Pick  # picked by its mass, for a particle that is steered
    spare: _Pick  # picked evenly, to answer for one that is not


@dataclasses.dataclass(frozen=True)
class Tilt(DefendedMethod):
    """Sample from the kernel tilted by a learnt q: an exp-quadratic, or a sum of up to four.

    For any transition. A simulator is traced, and each of its draws is steered; `explain` lists
    them. The twist is ψ = (1 − δ) q/c + δ, so a share δ of the particles follows the plain kernel,
    in case q is wrong. Learning chooses δ for each time. It reports `beta` (the power of q),
    `defence` (δ), `n_modes`, `chi2`, `untwisted_chi2` and `failed`.

    Args:
        family: A `Quadratic` without features. By default it is full for a state of up to 8
            coordinates, and diagonal above.
        min_defence: The least δ. Raise it to about 0.5 if you want filtering distributions.
        several_modes: Whether q may be a sum. By default it may, given 8 learning particles for
            each coefficient. False compiles faster.
    """

    min_defence: float = 1e-4
    several_modes: bool | None = None

    keeps_modes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        Quadratic.require_plain(self.family, "Tilt")

    def settled(self, like: PyTree, n_particles: int) -> Self:
        method = super().settled(like, n_particles)
        if self.several_modes is not None:
            return method
        enough = 8 * method._family.n_coefficients(like) <= n_particles
        return dataclasses.replace(method, several_modes=enough)

    @property
    def _room(self) -> int:
        return MOST_MODES if self.several_modes else 1

    def _fold(self, kernel: Tiltable, n: Array, item: Callable[..., Any], merge: Any) -> Any:
        """Merge `item(k)` over the modes in use. Costly code is compiled once, inside the loop."""
        if self._room == 1:
            return item(np.int32(0))
        return control.fold(item, merge, n, peel=not kernel.is_linearised)

    def _for_each_mode(self, kernel: Tiltable, n: Array, item: Callable[..., Any]) -> Any:
        def store(k: Array, stack: Any, new: Any) -> Any:
            return jax.tree.map(lambda a, b: a.at[k].set(b[0]), stack, new)

        return self._fold(kernel, n, lambda k: control.repeat(item(k), self._room), store)

    def _plan(self, kernel: Tiltable, site: Site, row: Row) -> _Plan:
        def one(k: Array) -> PyTree:
            q, anchor = control.row((row.modes.q, row.anchors), k)
            anchor = None if site.before is None else particles.cast(anchor, site.before)
            return kernel.plan_tilt(site, q, anchor)

        return _Plan(row, self._for_each_mode(kernel, row.modes.n, one))

    def plan(self, kernel: Kernel, site: Site, row: Row) -> _Plan | None:
        tiltable = kernel.tiltable(site)
        return None if tiltable is None else self._plan(tiltable, site, row)

    def noise(self, seed: bits.Seed, kernel: Kernel, site: Site, n: int) -> PyTree:
        # What a quadratic misses depends mostly on the new noise, so even coverage cancels it.
        return (kernel.tiltable(site) or kernel).noise(seed, site, n, stratified=True)

    def _picks(self, kernel: Tiltable, step: Step, x: PyTree, n: int) -> _Picks:
        modes = step.plan.row.modes

        def one(k: Array) -> _Picks:
            tilted: Tilted = kernel.tilt(step.site, x, control.row(step.plan.tilts, k), n)
            pick = _Pick(jnp.full(n, k), tilted.log_mass + modes.height[k], tilted.law)
            return _Picks(pick.log_mass, pick, pick)

        def merge(k: Array, so_far: _Picks, new: _Picks) -> _Picks:
            log_total = log_add(so_far.log_total, new.log_total)
            u = bits.lattice(bits.child(bits.child(step.seed, 2), k), n)
            is_aimed = u < jnp.exp(new.log_total - log_total)
            aimed = particles.choose(is_aimed, new.aimed, so_far.aimed)
            spare = particles.choose(u * (k + 1).astype(u.dtype) < 1, new.spare, so_far.spare)
            return _Picks(log_total, aimed, spare)

        return self._fold(kernel, modes.n, one, merge)

    def look(self, step: Step, x: PyTree, weights: Weights) -> Look:
        if (kernel := step.kernel.tiltable(step.site)) is None:
            return Look(weights)
        picks = self._picks(kernel, step, x, len(weights.log))
        defended = defend(weights, picks.log_total, step.plan.row.defence)
        return Look(defended.weights, (picks, defended.log_scale[None]))

    def move(self, step: Step, x: PyTree, memo: PyTree, noise: PyTree, log_w: Array) -> Move:
        if (kernel := step.kernel.tiltable(step.site, step.keep_noise)) is None:
            return super().move(step, x, memo, noise, log_w)
        (row, tilts), (picks, log_scale) = step.plan, memo
        log_delta = jnp.log(row.defence)
        u = bits.lattice(bits.child(step.seed, 1), len(log_w))
        chosen = u * (1 + jnp.exp(picks.log_total + log_scale - log_delta)) > 1
        pick = particles.choose(chosen, picks.aimed, picks.spare)

        def one(k: Array) -> TiltedDraw:
            draw = kernel.push_tilted(step.site, x, noise, control.row(tilts, k), pick.law, chosen)
            return draw._replace(miss=None, noise=draw.noise if step.keep_noise else None)

        def merge(k: Array, so_far: TiltedDraw, new: TiltedDraw) -> TiltedDraw:
            return particles.choose(pick.mode == k, new, so_far)

        draw = self._fold(kernel, row.modes.n, one, merge)
        log_part = log_delta - jnp.log(row.modes.n.astype(u.dtype))
        log_correction = -log_add(pick.log_mass + log_scale + draw.log_ratio, log_part)

        def shared_out(log_correction: Array) -> Array:
            """Each landing is shared among the modes, by their parts of ψ."""
            parts = row.modes.parts(particles.flatten(draw.particles)) + log_scale[None]
            parts = jnp.where(jnp.isfinite(parts), parts, -1e30)
            peak = jnp.maximum(parts.max(0), log_part)
            modes = jnp.arange(len(parts), dtype=np.int32)[:, None]
            floor, parts = jnp.exp(log_part - peak), jnp.exp(parts - peak[None])
            own = jnp.where(modes == pick.mode[None], parts, 0).sum(0) + floor
            return log_correction + jnp.log(own / (parts.sum(0) + jnp.exp(log_delta - peak)))

        if self._room > 1:
            log_correction = control.when(row.modes.n > 1, shared_out, log_correction)
        return Move(draw.particles, draw.noise, log_correction, draw.remote)

    def blank(self, like: PyTree) -> Row:
        modes = Modes.one(self._family.blank(like), self._room)
        return Row(modes, jnp.ones(()), control.repeat(particles.zeros(like), self._room))

    def migrated(self, q: PyTree, defence: Array, anchor: PyTree) -> Row:
        """One time's row, from the three fields that it had when q had a single mode."""
        return Row(Modes.one(q, self._room), defence, control.repeat(anchor, self._room))

    def is_idle(self, rows: Row) -> Array:
        return jnp.all(rows.defence == 1)

    def fit(self, lesson: Lesson) -> tuple[Modes, Report]:
        family, z = self._family, particles.flatten(lesson.particles)
        assert isinstance(family, Quadratic)
        q, failed = fit_family(family, lesson)
        fitted = Modes.one(q.concave(), self._room), self.choose(lesson, q.concave()(z), failed)

        def with_several(modes: Modes) -> tuple[Modes, Report]:
            return modes, self.choose(lesson, logsumexp(modes.parts(z), 0), failed)

        if self._room > 1:
            modes = fit_modes(family, lesson, q.concave(), jnp.where(failed, 0, fitted[1]["chi2"]))
            fitted = control.when(modes.n > 1, lambda _: with_several(modes), fitted)
        modes, report = fitted
        return modes.power(report["beta"]), {**report, "n_modes": modes.n}

    def _anchors(self, lesson: Lesson, modes: Modes) -> PyTree:
        own_parents = particles.take(lesson.parents, lesson.ancestors)
        if self._room == 1:
            return control.repeat(particles.typical(own_parents, lesson.posterior), 1)
        parts = modes.parts(particles.flatten(lesson.particles))
        shares = jax.nn.log_softmax(jnp.where(jnp.isfinite(parts), parts, -1e30), 0)
        weights = jax.vmap(weigh)(lesson.posterior.log[None] + shares)
        return jax.vmap(lambda weights: particles.typical(own_parents, weights))(weights)

    def calibrate(self, lesson: Lesson, fitted: PyTree) -> tuple[Row, Array, Report]:
        (modes, report), site, n = fitted, lesson.site, len(lesson.target)
        row = self.blank(particles.one_like(lesson.particles))
        row = row._replace(modes=modes, defence=report["defence"])
        kernel = lesson.kernel.tiltable(site)
        if lesson.parents is None or kernel is None:
            return row, jnp.zeros(n), {**report, "miss": jnp.zeros(())}
        if kernel.is_linearised:
            row = row._replace(anchors=self._anchors(lesson, modes))

        def one(k: Array) -> Any:
            q, anchor = control.row((modes.q, row.anchors), k)
            return rehearse(kernel, lesson, q, anchor)

        tried = self._for_each_mode(kernel, modes.n, one)
        height = modes.height + tried.rise
        used = jnp.arange(self._room, dtype=np.int32) < modes.n
        log_mass = tried.log_mass[0] + height[0]
        if self._room > 1:
            masses = jnp.where(used[:, None], tried.log_mass + height[:, None], -jnp.inf)
            log_mass = control.when(modes.n > 1, lambda _: logsumexp(masses, 0), log_mass)
        error = jnp.max(jnp.where(used, tried.error, 0))
        delta = jnp.maximum(row.defence, jnp.fmin(error**2 / 2, MOST_DEFENCE))
        row = Row(Modes(tried.q, height, modes.n), delta, row.anchors)
        return row, defend(lesson.parent_weights, log_mass, delta).log_h, {**report, "miss": error}
