"""The kinds of draw. Each gives its moments under an exponential tilt, and a steered sampler.

Everything here handles one number of one particle. A *lean* φ measures a tilt on a scale without
bounds: the log of the factor on a mean or on odds, or a normal's shift.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtr

from twistjax._numerics import bits, control
from twistjax._numerics.weights import log_add
from twistjax.random import _counts
from twistjax.random._gamma import draw_log_share

_FARTHEST_SCORE = 8.0
_LARGEST_SMALL = 26.0  # where a small count may be aimed, so that the terms still cover it


class Leaning(NamedTuple):
    """A law tilted by e^(θ × value)."""

    theta: Array
    mean: Array
    variance: Array
    cost: Array  # its Kullback–Leibler distance from the plain law


class Aim(NamedTuple):
    """The look-ahead, by the value: exp(pull e − ½ stiffness e²), e = value − about."""

    about: Array
    pull: Array
    stiffness: Array
    guess: Array  # at the mean of the plain law times that

    def pull_at(self, value: Any) -> Array:
        return self.pull - self.stiffness * (value - self.about)


class Dice(NamedTuple):
    signed: Array  # uniform on (−1, 1)
    seed: bits.Seed
    steered: Array  # if not, the value follows the plain law


class Drawn(NamedTuple):
    value: Array
    log_ratio: Array  # of the steered density to the plain one, whichever was used
    record: Array  # from which `restored` gives the value


class Law(abc.ABC):
    is_count = False
    most_lean = 5.0

    @abc.abstractmethod
    def leaning(self, lean: Array, *args: Array) -> Leaning: ...

    @abc.abstractmethod
    def draw(self, dice: Dice, aim: Aim, *args: Array) -> Drawn: ...

    def log_density(self, output: Array, *args: Array) -> Any:
        """Of what the simulator received, up to terms that are free of the arguments."""
        return 0.0

    def stride(self, lean: Array, change: Array) -> Array:
        """The change of lean that moves the mean by `change` × variance, or less if downwards."""
        return jnp.where(change > 0, jnp.log(1 + jnp.abs(change)), change)

    def probes(self, leaning: Leaning, *args: Array) -> tuple[Array, Array]:
        """A low and a high value, between which to measure what the draw does."""
        sd = jnp.sqrt(leaning.variance)
        return leaning.mean - sd, leaning.mean + sd

    def output(self, value: Array) -> Array:
        """What the simulator receives for a value."""
        return value

    def restored(self, record: Array, *args: Array) -> Array:
        """What the simulator received."""
        return self.output(record)


def _scored(dice: Dice, shift: Array, precision: Array) -> tuple[Array, Array]:
    """A normal score, shifted and narrowed if steered, and the log ratio of its densities."""
    root, plain = jnp.sqrt(precision), bits.score(dice.signed)
    z = jnp.where(dice.steered, shift + plain / root, plain)
    standard = jnp.where(dice.steered, plain, (plain - shift) * root)
    return z, 0.5 * (z * z - standard * standard) + jnp.log(root)


class Normal(Law):
    most_lean = math.inf

    def leaning(self, lean: Array, *args: Array) -> Leaning:
        return Leaning(lean, lean, jnp.ones_like(lean), 0.5 * lean**2)

    def stride(self, lean: Array, change: Array) -> Array:
        return change

    def draw(self, dice: Dice, aim: Aim, *args: Array) -> Drawn:
        z, log_ratio = _scored(dice, aim.guess, 1 + aim.stiffness)
        return Drawn(z, log_ratio, z)


class Uniform(Normal):
    """Steered through its normal score."""

    most_lean = 4.0

    def output(self, value: Array) -> Array:
        limits = jnp.finfo(value.dtype)
        return jnp.clip(ndtr(value), limits.tiny, 1 - limits.epsneg)


def _large_count(dice: Dice, aim: Aim, mean: Array, p: Array) -> tuple[Array, Array]:
    """Steer the count's normal score, by a Newton step that allows for its skew."""
    sd, bend = jnp.sqrt(mean * (1 - p)), (1 - 2 * p) / 6
    wanted = jnp.clip((aim.guess - mean + bend) / sd, -_FARTHEST_SCORE, _FARTHEST_SCORE)
    z = 2 * wanted / (1 + jnp.sqrt(jnp.maximum(1 + 4 * bend * wanted / sd, 0.1)))
    slope = sd + 2 * bend * z
    # No aim is sharper than the rounding to a whole number.
    blur = 1 / (1 + aim.stiffness / 12)
    pull = blur * aim.pull_at(mean + sd * z + bend * (z * z - 1))
    precision = jnp.maximum(1 + blur * aim.stiffness * slope**2 - 2 * bend * pull, 0.5)
    shift = jnp.clip(z + (pull * slope - z) / precision, -_FARTHEST_SCORE, _FARTHEST_SCORE)
    z, log_ratio = _scored(dice, shift, precision)
    return _counts.at_score(z, mean, p), log_ratio


def _small_count(
    dice: Dice, aim: Aim, mean: Array, rate: Array, left: Callable[[int], Any], log_none: Array
) -> tuple[Array, Array]:
    """Invert the law times the aim, term by term. P(k) / P(k − 1) is rate × left(k) / k."""
    # These limits keep the terms finite, and their bulk among the first few.
    peak = jnp.clip(aim.guess, 0, _LARGEST_SMALL)
    stiffness = jnp.minimum(aim.stiffness, jnp.minimum(80 / (1 + peak) ** 2, 12))
    most = jnp.log((_LARGEST_SMALL + 1) / (mean + 1e-20))
    slope = jnp.clip(aim.pull_at(peak), -12, most) + stiffness * peak
    first, decay = rate * jnp.exp(slope - stiffness / 2), jnp.exp(-stiffness)

    def sums(factor: Array, decay: Array) -> Any:
        term = total = jnp.ones_like(factor)
        for k in range(1, _counts.TERMS + 1):
            yield total
            term, factor = term * (factor * (left(k) * (1 / k))), factor * decay
            total = total + term

    *_, total = sums(first, decay)
    # A little less than the plain total, so that rounding cannot lead past the last term.
    plain = jnp.exp(-log_none) * (1 - 25 * float(jnp.finfo(mean.dtype).eps))
    level = (1 + dice.signed) / 2 * jnp.where(dice.steered, total, plain)
    count = jnp.zeros_like(level)
    used = jnp.where(dice.steered, first, rate), jnp.where(dice.steered, decay, 1)
    for k, below in enumerate(sums(*used)):
        count = jnp.where(below < level, k + 1, count)
    return count, count * (slope - 0.5 * stiffness * count) - jnp.log(total) - log_none


def _count(dice: Dice, aim: Aim, mean: Array, p: Array, small: Callable[[], Any]) -> Any:
    """Under `vmap`, the costlier sampler runs only if some particle needs it."""
    large = _large_count(dice, aim, jnp.maximum(mean, _counts.SMALL_MEAN), p)
    return control.when(mean < _counts.SMALL_MEAN, lambda _: small(), large)


class Poisson(Law):
    is_count = True

    def leaning(self, lean: Array, *args: Array) -> Leaning:
        mean, growth = jnp.maximum(args[0], 0), jnp.exp(lean)
        return Leaning(lean, mean * growth, mean * growth, mean * (growth * lean - jnp.expm1(lean)))

    def probes(self, leaning: Leaning, *args: Array) -> tuple[Array, Array]:
        step = jnp.sqrt(jnp.maximum(leaning.variance, 1))
        return jnp.maximum(leaning.mean - step, 0), leaning.mean + step

    @functools.partial(jax.jit, static_argnums=0)
    def draw(self, dice: Dice, aim: Aim, *args: Array) -> Drawn:
        (mean,) = args
        small = functools.partial(_small_count, dice, aim, mean, mean, lambda k: 1, -mean)
        count, log_ratio = _count(dice, aim, mean, jnp.zeros_like(mean), small)
        count = jnp.where(_counts.is_poisson(mean), count, jnp.nan)
        return Drawn(count, log_ratio, count)

    def log_density(self, output: Array, *args: Array) -> Array:
        return output * jnp.log(jnp.where(output > 0, args[0], 1)) - args[0]


class Binomial(Poisson):
    def _trials(self, *args: Array) -> tuple[Array, Array]:
        return args[0], args[1]

    def leaning(self, lean: Array, *args: Array) -> Leaning:
        n, p = self._trials(*args)
        n, p = jnp.maximum(n, 0), jnp.clip(p, 0, 1)
        excess = p * jnp.expm1(lean)
        chance = (p + excess) / (1 + excess)
        cost = n * (chance * lean - jnp.log1p(excess))
        return Leaning(lean, n * chance, n * chance * (1 - p) / (1 + excess), cost)

    def probes(self, leaning: Leaning, *args: Array) -> tuple[Array, Array]:
        low, high = super().probes(leaning)
        return low, jnp.minimum(high, jnp.maximum(self._trials(*args)[0], 1))

    @functools.partial(jax.jit, static_argnums=0)
    def draw(self, dice: Dice, aim: Aim, *args: Array) -> Drawn:
        n, p = self._trials(*args)
        flipped = p > 0.5
        rare = jnp.where(flipped, 1 - p, p)
        mirrored = Aim(n - aim.about, -aim.pull, aim.stiffness, n - aim.guess)
        aim = control.select(flipped, mirrored, aim)

        def small() -> tuple[Array, Array]:
            odds, log_none = rare / (1 - rare), n * jnp.log1p(-rare)
            return _small_count(dice, aim, n * rare, odds, lambda k: n - (k - 1), log_none)

        count, log_ratio = _count(dice, aim, n * rare, rare, small)
        count = jnp.where(flipped, n - jnp.minimum(count, n), jnp.minimum(count, n))
        count = jnp.where(_counts.is_binomial(n, p), count, jnp.nan)
        return Drawn(count, log_ratio, count)

    def log_density(self, output: Array, *args: Array) -> Array:
        n, p = self._trials(*args)
        misses = jax.lax.stop_gradient(n) - output
        hits = output * jnp.log(jnp.where(output > 0, p, 1))
        return hits + misses * jnp.log1p(-jnp.where(misses > 0, p, 0))


class Bernoulli(Binomial):
    def _trials(self, *args: Array) -> tuple[Array, Array]:
        return jnp.ones_like(args[0]), jnp.clip(jnp.nan_to_num(args[0]), 0, 1)

    @functools.partial(jax.jit, static_argnums=0)
    def draw(self, dice: Dice, aim: Aim, *args: Array) -> Drawn:
        p = self._trials(*args)[1]
        lean = jnp.clip(aim.pull_at(0.5), -self.most_lean, self.most_lean)
        excess = p * jnp.expm1(lean)
        chance = jnp.where(dice.steered, (p + excess) / (1 + excess), p)
        value = ((1 + dice.signed < 2 * chance) | (p == 1)).astype(p.dtype)
        return Drawn(value, lean * value - jnp.log1p(excess), value)


def _log_gamma_density(shape: Array, log_share: Array) -> Array:
    """That of the log of a gamma draw over its mean, in terms that do not cancel."""
    b = shape + 4  # where Stirling's series is exact enough
    series = (1 / 12 - (1 / 360 - 1 / (1260 * b * b)) / (b * b)) / b
    steps = (shape / b) * ((shape + 1) / b) * ((shape + 2) / b) * ((shape + 3) / b)
    peak = 4 - shape * jnp.log1p(4 / shape) + jnp.log(steps * jnp.sqrt(b / (2 * math.pi))) - series
    u = log_share
    near = u * u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720 + u / 5040)))))
    return peak - shape * jnp.where(jnp.abs(u) < 0.03, near, jnp.expm1(u) - u)


class Gamma(Law):
    def leaning(self, lean: Array, *args: Array) -> Leaning:
        a, growth = jnp.maximum(args[0], 0), jnp.exp(lean)
        return Leaning(-jnp.expm1(-lean), a * growth, a * growth**2, a * (jnp.expm1(lean) - lean))

    def stride(self, lean: Array, change: Array) -> Array:
        return jnp.sign(change) * jnp.log(1 + jnp.abs(change) * jnp.exp(lean))

    def probes(self, leaning: Leaning, *args: Array) -> tuple[Array, Array]:
        low, high = super().probes(leaning)
        return jnp.maximum(low, leaning.mean / 10), high

    @functools.partial(jax.jit, static_argnums=0)
    def draw(self, dice: Dice, aim: Aim, *args: Array) -> Drawn:
        """A skewed gamma times the aim has a bump, and a spike at 0. Each gets a gamma.

        The constants minimise the mean of log(1 + χ²) over shapes from 0.1 to 10, by quadrature.
        """
        (a,), s = args, aim.stiffness
        rate = 1 - aim.pull_at(0)
        root = jnp.sqrt(rate**2 + 4 * a * s)
        mode = jnp.where(rate > 0, 2 * a / (root + rate), (root - rate) / (2 * s))
        mode = jnp.clip(jnp.nan_to_num(mode, nan=1), a / 100, 100 * a + 100)
        x = jnp.minimum(s * mode**2, 1e4 * (a + 1))
        sharp = a + x * (0.8 + 0.2 * a / (a + 3))
        bump = jnp.log(mode / a * (1 - 0.9 * x / ((a + x) * (a + x + 1))))
        spike = jnp.log(mode / a * (1 - 0.8 * x / (a + x + 1)))
        odds = jnp.exp(1.25 - jnp.minimum(0.28 * x + 1.3 * a, 40))

        in_bump = dice.steered & (bits.unit(bits.child(dice.seed, 0)[0]) * (1 + odds) > odds)
        centre = jnp.where(in_bump, bump, jnp.where(dice.steered, spike, 0))
        own = draw_log_share(dice.seed, jnp.where(in_bump, sharp, a), bits.score(dice.signed))
        steered = log_add(
            _log_gamma_density(sharp, own + (centre - bump)),
            _log_gamma_density(a, own + (centre - spike)) + jnp.log(odds),
        )
        log_ratio = steered - jnp.log(1 + odds) - _log_gamma_density(a, own + centre)
        return Drawn(a * jnp.exp(own + centre), log_ratio, own + centre)

    def restored(self, record: Array, *args: Array) -> Array:
        return args[0] * jnp.exp(record)

    def log_density(self, output: Array, *args: Array) -> Array:
        """A draw that underflowed stands for all such, whose mean log is known."""
        (a,), tiny = args, jnp.finfo(output.dtype).tiny
        lost = jnp.where(output < tiny, 1 / jax.lax.stop_gradient(a), 0)
        return a * (jnp.log(jnp.maximum(output, tiny)) - lost) - gammaln(a)


class LogGamma(Gamma):
    def output(self, value: Array) -> Array:
        return jnp.log(value)

    def restored(self, record: Array, *args: Array) -> Array:
        return jnp.log(args[0]) + record

    def log_density(self, output: Array, *args: Array) -> Array:
        return args[0] * output - gammaln(args[0])


LAWS: dict[str, Law] = {
    "normal": Normal(),
    "uniform": Uniform(),
    "poisson": Poisson(),
    "binomial": Binomial(),
    "bernoulli": Bernoulli(),
    "gamma": Gamma(),
    "loggamma": LogGamma(),
}
