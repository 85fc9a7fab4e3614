"""The kinds of draw, each tilted by e^(θ × value).

A tilted law is of the same family, so the plain sampler draws it, and the ratio of the two is exact
however far into the tails the tilt leads. Everything here acts on arrays, entry by entry.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtr

from twistjax._kernels.steering.two_gammas import TwoGammas
from twistjax._numerics import bits, control
from twistjax.random import _counts
from twistjax.random._gamma import draw_log_gamma

# The least chance of a rare event in one move, if all its counts are rare. Scouts of all ages then
# fill their share of the particles only after several hundred observations.
BOOST = 0.05
UNSEEN = 0.02  # of the least chance. Learning meets commoner events, and a boost blunts its aim.
NEVER = 1e-30  # a chance that stands for none


class Moments(NamedTuple):
    """Of a plain law. They are finite even where the arguments are out of range."""

    mean: Any
    variance: Any
    skew: Any  # the third cumulant over the second


class Lean(NamedTuple):
    """The factor exp(θd − curvature × d² / 2), at a distance d from the plain mean."""

    theta: Array
    curvature: Array  # which only a gamma heeds: the other laws are narrowed through their scores


class Law(abc.ABC):
    is_count = False
    is_gaussian = False
    limits = (-5.0, 5.0)  # of θ

    @abc.abstractmethod
    def moments(self, *args: Array) -> Moments: ...

    @abc.abstractmethod
    def draw(self, theta: Array, score: Array, seed: bits.Seed, *args: Array) -> Array:
        """What the simulator receives. It follows the tilted law if `score` is standard normal."""

    @abc.abstractmethod
    def log_ratio(self, theta: Array, output: Array, score: Array, *args: Array) -> Array:
        """Of the tilted density to the plain one. `score` is the output's, if it is Gaussian."""

    def steer(
        self, lean: Lean, is_on: Array, score: Array, seed: bits.Seed, *args: Array
    ) -> tuple[Array, Array]:
        """A draw, which is plain unless `is_on`; and the log of its steered over plain density."""
        used = jnp.where(is_on, lean.theta, 0)
        output = self.draw(used, score, seed, *args)
        return output, self.log_ratio(lean.theta, output, used + score, *args)

    def draw_boosted(self, least: float, seed: bits.Seed, *args: Array) -> Array:
        """For a count: a draw in which a rare outcome has about the chance `least`, or more."""
        raise NotImplementedError

    def log_boost(self, least: float, output: Array, *args: Array) -> Any:
        """Of the density of `draw_boosted` to the plain one."""
        return 0.0

    def boosted(self, theta: Array, least: float, *args: Array) -> Array:
        """θ, or the nearest that gives the chance `least` to an event that learning would miss."""
        return theta

    def debt(self, boosted: Array, theta: Array, output: Array, *args: Array) -> Array:
        """The log of the factor by which the boost made a rare `output` more likely, or else 0."""
        return jnp.fmax((boosted - theta) * (output - self.moments(*args).mean), 0)

    def log_density(self, output: Array, *args: Array) -> Any:
        """Of what the simulator received, up to terms that are free of the arguments."""
        return 0.0

    def output(self, value: Array) -> Array:
        """What the simulator receives for a value."""
        return value

    def at_edges(self, output: Array, is_ours: bool, *args: Array) -> Array:
        """Out of range, our samplers give NaN. JAX's have answers of their own."""
        return output

    def n_outcomes(self, n_args: int) -> int | None:
        """If there are few. `log_density` is then exact."""
        return None


class Normal(Law):
    is_gaussian = True
    limits = (-1e3, 1e3)

    def moments(self, *args: Array) -> Moments:
        return Moments(0.0, 1.0, 0.0)

    def draw(self, theta: Array, score: Array, seed: bits.Seed, *args: Array) -> Array:
        return self.output(theta + score)

    def log_ratio(self, theta: Array, output: Array, score: Array, *args: Array) -> Array:
        return theta * (score - 0.5 * theta)


class Uniform(Normal):
    """Tilted through its normal score."""

    limits = (-4.0, 4.0)

    def output(self, value: Array) -> Array:
        limits = jnp.finfo(value.dtype)
        return jnp.clip(ndtr(value), limits.tiny, 1 - limits.epsneg)


def _finite(a: Array, high: float = 1e30) -> Array:
    return jnp.where((a >= 0) & (a <= high), a, 0)


def _expm1(a: Array) -> Array:
    """To a relative 10⁻⁶ in float32, at a third of the cost of XLA's."""
    if a.dtype != jnp.float32:
        return jnp.expm1(a)
    series = a * (1 + a * (1 / 2 + a * (1 / 6 + a * (1 / 24 + a * (1 / 120 + a / 720)))))
    return jnp.where(jnp.abs(a) < 0.25, series, jnp.exp(a) - 1)


def _at_least(least: Any, mean: Array) -> Array:
    return jnp.where(mean > NEVER, jnp.maximum(mean, least), mean)


def _log_factor(boosted: Array, mean: Array, count: Array) -> Array:
    return jnp.where(boosted > mean, count * jnp.log(boosted / mean), 0)


def _raised(theta: Array, least: float, mean: Array) -> Array:
    is_rare = (mean > NEVER) & (mean < UNSEEN * least)
    return jnp.where(is_rare, jnp.maximum(theta, jnp.log(least / mean)), theta)


class Poisson(Law):
    is_count = True

    def moments(self, *args: Array) -> Moments:
        return Moments(_finite(args[0]), _finite(args[0]), 1.0)

    @functools.partial(jax.jit, static_argnums=0)
    def draw(self, theta: Array, score: Array, seed: bits.Seed, *args: Array) -> Array:
        return _counts.poisson_at_score(score, args[0] * jnp.exp(theta))

    def log_ratio(self, theta: Array, output: Array, score: Array, *args: Array) -> Array:
        return theta * output - args[0] * _expm1(theta)

    def draw_boosted(self, least: float, seed: bits.Seed, *args: Array) -> Array:
        return _counts.draw_poisson(seed, _at_least(least, args[0]))

    def log_boost(self, least: float, output: Array, *args: Array) -> Array:
        mean = _at_least(least, args[0])
        return _log_factor(mean, args[0], output) - (mean - args[0])

    def boosted(self, theta: Array, least: float, *args: Array) -> Array:
        return _raised(theta, least, args[0])

    def log_density(self, output: Array, *args: Array) -> Array:
        return output * jnp.log(jnp.where(output > 0, args[0], 1)) - args[0]


class Binomial(Law):
    """It counts the rarer side, whose chance a float holds precisely."""

    is_count = True

    def _trials(self, *args: Array) -> tuple[Array, Array]:
        return args[0], args[1]

    def _rarer(self, theta: Array, p: Array) -> tuple[Array, Array, Array, Array]:
        """Whether failure is rarer; and the rarer side's θ, normaliser less 1, and chance."""
        flipped = p > 0.5
        theta, rare = jnp.where(flipped, -theta, theta), jnp.minimum(1 - p, p)
        excess = rare * _expm1(theta)
        return flipped, theta, excess, (rare + excess) / (1 + excess)

    def moments(self, *args: Array) -> Moments:
        n, p = self._trials(*args)
        n, p = _finite(n), _finite(p, 1)
        return Moments(n * p, n * p * (1 - p), 1 - 2 * p)

    @functools.partial(jax.jit, static_argnums=0)
    def draw(self, theta: Array, score: Array, seed: bits.Seed, *args: Array) -> Array:
        n, p = args
        flipped, _, _, chance = self._rarer(theta, p)
        count = _counts.binomial_at_score(jnp.where(flipped, -score, score), n, chance)
        return jnp.where(_counts.is_binomial(n, p), jnp.where(flipped, n - count, count), jnp.nan)

    def log_ratio(self, theta: Array, output: Array, score: Array, *args: Array) -> Array:
        n, p = self._trials(*args)
        flipped, theta, excess, _ = self._rarer(theta, p)
        return theta * jnp.where(flipped, n - output, output) - n * jnp.log1p(excess)

    def _chances(self, least: float, n: Array, p: Array) -> tuple[Array, Array]:
        """Of the rarer side: boosted, and plain."""
        rare = jnp.minimum(1 - p, p)
        return _at_least(least / jnp.maximum(n, 1), rare) if least else rare, rare

    def _draw_rare(self, seed: bits.Seed, n: Array, chance: Array) -> Array:
        return _counts.draw_binomial(seed, n, chance)

    def draw_boosted(self, least: float, seed: bits.Seed, *args: Array) -> Array:
        n, p = self._trials(*args)
        count = self._draw_rare(seed, n, self._chances(least, n, p)[0])
        return jnp.where(p > 0.5, n - count, count)

    def log_boost(self, least: float, output: Array, *args: Array) -> Array:
        n, p = self._trials(*args)
        (boosted, rare), count = self._chances(least, n, p), jnp.where(p > 0.5, n - output, output)
        # log((1 − boosted) / (1 − rare)) = −2 atanh(u), by a series, since XLA's log1p is slow.
        u = (boosted - rare) / (2 - boosted - rare)
        series = sum(u ** (2 * k) / (2 * k + 1) for k in range(5))
        return _log_factor(boosted, rare, count) - 2 * (n - count) * u * series

    def boosted(self, theta: Array, least: float, *args: Array) -> Array:
        n, p = self._trials(*args)
        sign = jnp.where(p > 0.5, -1, 1).astype(theta.dtype)
        return sign * _raised(sign * theta, least, n * jnp.minimum(1 - p, p))

    def log_density(self, output: Array, *args: Array) -> Array:
        n, p = self._trials(*args)
        misses = jax.lax.stop_gradient(n) - output
        hits = output * jnp.log(jnp.where(output > 0, p, 1))
        return hits + misses * jnp.log1p(-jnp.where(misses > 0, p, 0))

    def at_edges(self, output: Array, is_ours: bool, *args: Array) -> Array:
        n, p = self._trials(*args)
        return output if is_ours else jnp.where((n == jnp.inf) & (p >= 0) & (p <= 1), n, output)


class Bernoulli(Binomial):
    def _trials(self, *args: Array) -> tuple[Array, Array]:
        return jnp.ones_like(args[0]), jnp.where(args[0] > 0, jnp.minimum(args[0], 1), 0)

    @functools.partial(jax.jit, static_argnums=0)
    def draw(self, theta: Array, score: Array, seed: bits.Seed, *args: Array) -> Array:
        flipped, _, _, chance = self._rarer(theta, self._trials(*args)[1])
        happens = ndtr(jnp.where(flipped, score, -score)) < chance
        return (happens ^ flipped).astype(theta.dtype)

    def _draw_rare(self, seed: bits.Seed, n: Array, chance: Array) -> Array:
        tail = _counts.tails(seed, chance)
        return ((tail > 0) & (tail < chance)).astype(chance.dtype)

    def n_outcomes(self, n_args: int) -> int:
        return 2


class Categorical(Law):
    """Its arguments are the logits. It has no tilt, so θ is the least chance of an outcome."""

    is_count = True
    limits = (0.0, 0.0)

    def _log_chances(self, *args: Array) -> Array:
        logits = jnp.stack(args)
        # Where the softmax is not defined, JAX's sampler gives the first of the largest.
        is_top = jnp.arange(len(args)).reshape(-1, *[1] * args[0].ndim) == logits.argmax(0)[None]
        is_defined = jnp.isfinite(logits.max(0, keepdims=True))
        return jax.nn.log_softmax(jnp.where(is_defined, logits, jnp.where(is_top, 0, -jnp.inf)), 0)

    def moments(self, *args: Array) -> Moments:
        return Moments(jnp.stack(args).argmax(0).astype(args[0].dtype), 0.0, 0.0)

    def _floored(self, theta: Array, *args: Array) -> list[Array]:
        """Logits under which each outcome that is possible has about the chance θ, or more."""
        return [
            jnp.where(a > math.log(NEVER), jnp.maximum(a, jnp.log(theta)), a)
            for a in self._log_chances(*args)
        ]

    def draw(self, theta: Array, score: Array, seed: bits.Seed, *args: Array) -> Array:
        """The outcomes take their stretches of a uniform from the rarest up, where it is finest."""
        chances = jnp.exp(self._log_chances(*self._floored(theta, *args)))
        index = jnp.arange(len(args)).reshape(-1, *[1] * score.ndim)
        is_before = [(p < chances) | ((p == chances) & (k < index)) for k, p in enumerate(chances)]
        starts = sum(jnp.where(b, p[None], 0) for b, p in zip(is_before, chances, strict=True))
        is_reached = (starts < Uniform().output(score)[None]) & (chances > 0)
        return jnp.argmax(jnp.where(is_reached, starts, -1), 0).astype(theta.dtype)

    def log_ratio(self, theta: Array, output: Array, score: Array, *args: Array) -> Array:
        floored = self._floored(theta, *args)
        return self.log_density(output, *floored) - self.log_density(output, *args)

    def draw_boosted(self, least: float, seed: bits.Seed, *args: Array) -> Array:
        theta = self.boosted(args[0], least, *args)
        return self.draw(theta, bits.normal(seed, theta.shape), seed, *args)

    def log_boost(self, least: float, output: Array, *args: Array) -> Array:
        return self.log_ratio(self.boosted(output, least, *args), output, output, *args)

    def boosted(self, theta: Array, least: float, *args: Array) -> Array:
        return jnp.full_like(theta, least / len(args))

    def debt(self, boosted: Array, theta: Array, output: Array, *args: Array) -> Array:
        return jnp.fmax(jnp.log(boosted) - self.log_density(output, *args), 0)

    def log_density(self, output: Array, *args: Array) -> Any:
        return sum(jnp.where(output == k, a, 0) for k, a in enumerate(self._log_chances(*args)))

    def n_outcomes(self, n_args: int) -> int:
        return n_args


class Gamma(Law):
    """It is steered as `TwoGammas`."""

    limits = (-0.9, 0.9)  # of the tilt by which the other draws' aims allow for it

    def moments(self, *args: Array) -> Moments:
        return Moments(_finite(args[0]), _finite(args[0]), 2.0)

    def _received(self, size: Array, log_share: Array) -> Array:
        return size * jnp.exp(log_share)

    @functools.partial(jax.jit, static_argnums=0)
    def draw(self, theta: Array, score: Array, seed: bits.Seed, *args: Array) -> Array:
        scale = jnp.where(args[0] > 0, 1 / (1 - theta), 1)
        return self._received(*draw_log_gamma(seed, args[0], score, scale))

    @functools.partial(jax.jit, static_argnums=0)
    def steer(
        self, lean: Lean, is_on: Array, score: Array, seed: bits.Seed, *args: Array
    ) -> tuple[Array, Array]:
        a, is_proper = args[0], (args[0] > 1e-30) & (args[0] < 1e12)
        two = control.stored(TwoGammas.near(jnp.where(is_proper, a, 1), *lean))
        is_on = is_on & is_proper
        u = bits.uniform(bits.child(seed, 0), score.shape)
        is_bump = is_on & (u * (1 + jnp.exp(-two.log_odds)) < 1)
        theta = jnp.where(is_bump, two.bump_theta, jnp.where(is_on, two.theta, 0))
        shape = jnp.where(is_bump, two.bump_shape, a)
        size, log_share = draw_log_gamma(seed, shape, score, 1 / (1 - theta))
        g, log_g = size * jnp.exp(log_share), jnp.log(size) + log_share
        ratio = self.log_ratio(two.theta, g, score, a) + two.log_over_spike(g, log_g)
        return self._received(size, log_share), jnp.where(is_proper, ratio, 0)

    def log_ratio(self, theta: Array, output: Array, score: Array, *args: Array) -> Array:
        """`output` is the gamma itself, even for `LogGamma`."""
        return theta * output + args[0] * jnp.log1p(-theta)

    def log_density(self, output: Array, *args: Array) -> Array:
        """A draw that underflowed stands for all such, whose mean log is known."""
        tiny, is_certain = jnp.finfo(output.dtype).tiny, args[0] == 0
        a = jnp.where(is_certain, 1, args[0])
        lost = jnp.where(output < tiny, 1 / jax.lax.stop_gradient(a), 0)
        return a * (jnp.log(jnp.maximum(output, tiny)) - lost) - gammaln(a)

    def at_edges(self, output: Array, is_ours: bool, *args: Array) -> Array:
        (a,) = args
        if is_ours:
            return jnp.where((a > 0) & (a < jnp.inf), output, jnp.nan)
        return jnp.where(jnp.isinf(a), a, output)


class LogGamma(Gamma):
    def output(self, value: Array) -> Array:
        return jnp.log(jnp.maximum(value, 1e-30))

    def _received(self, size: Array, log_share: Array) -> Array:
        return jnp.log(size) + log_share

    def log_density(self, output: Array, *args: Array) -> Array:
        is_certain = args[0] == 0
        a = jnp.where(is_certain, 1, args[0])
        return a * jnp.where(is_certain, 0, output) - gammaln(a)

    def at_edges(self, output: Array, is_ours: bool, *args: Array) -> Array:
        return jnp.where(args[0] == jnp.inf, jnp.inf, output)


LAWS: dict[str, Law] = {
    "normal": Normal(),
    "uniform": Uniform(),
    "poisson": Poisson(),
    "binomial": Binomial(),
    "bernoulli": Bernoulli(),
    "categorical": Categorical(),
    "gamma": Gamma(),
    "loggamma": LogGamma(),
}
