"""What the backward pass asks of a method."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._filter.twist import Sampler
from twistjax._kernels.base import Kernel, Site
from twistjax._numerics import bits, control, particles
from twistjax._numerics.particles import PyTree
from twistjax._numerics.weights import Weights, weigh
from twistjax._twists.families.family import Family
from twistjax._twists.regression import cooled

Report = dict[str, Array]


class Sample(NamedTuple):
    """One time of a learning run, with the target that the later times set for it."""

    seed: bits.Seed
    iteration: Array
    kernel: Kernel
    site: Site
    particles: PyTree
    prior: Weights  # P: the weights before G
    target: Array  # log ψ* = log(G·h), or −inf where there is nothing to learn
    posterior: Weights  # P·ψ*: the smoothing weights
    parents: PyTree  # the particles of the time before, or None
    parent_weights: Weights
    ancestors: Array
    is_rich: Any = True  # whether the method may use its richer family


@dataclasses.dataclass(frozen=True)
class Method(Sampler, abc.ABC):
    """How a twist is learnt, as well as sampled. A twist has one *row*, a PyTree, for each time."""

    kernels: ClassVar[type] = Kernel  # the transitions that it can twist
    keeps_modes: ClassVar[bool] = False  # whether its learning runs protect small clusters
    _all: ClassVar[list[type["Method"]]] = []

    def __init_subclass__(cls, public: bool = True) -> None:
        if public:
            Method._all.append(cls)

    def check_transition(self, kernel: Kernel) -> None:
        if not isinstance(kernel, self.kernels):
            able = [f"tj.{m.__name__}()" for m in Method._all if isinstance(kernel, m.kernels)]
            raise TypeError(
                f"{type(self).__name__} cannot twist a {type(kernel).__name__} transition. "
                f"Use one of {', '.join(able)}, or method=None."
            )

    def settled(self, like: PyTree, n_particles: int) -> "Method":
        """The method with whatever the user left open decided."""
        return self

    @abc.abstractmethod
    def blank(self, like: PyTree) -> PyTree:
        """A row that does not twist."""

    @abc.abstractmethod
    def fit(self, sample: Sample) -> PyTree:
        """Approximate the target. The sample's kernel and parents must not be used."""

    @abc.abstractmethod
    def calibrate(self, sample: Sample, fitted: PyTree) -> tuple[PyTree, Array, Report]:
        """The row for the sample's kernel, its log h at the parents, and what to report."""

    def exploring(self, rows: PyTree) -> PyTree:
        """The rows as a learning run should use them."""
        return rows

    def trial(self) -> "Method":
        """A form that compiles faster, and learns the same for as long as it is not `outgrown`."""
        return self

    def outgrown(self, report: Report) -> Any:
        """Whether a pass shows the need for a richer family, and so for starting again."""
        return False

    def finish(self, rows: PyTree, report: Report) -> tuple[PyTree, Report]:
        """Adjust a backward pass's rows in the light of all times."""
        return rows, report


def regression_weights(family: Family, sample: Sample, weighted: bool) -> tuple[Array, Array]:
    """The weights of the least squares, and whether there are enough particles to trust it.

    Smoothing weights put the fit where it matters. They are tempered so that it rests on many.
    """
    usable = sample.target > -jnp.inf
    n_usable = jnp.sum(usable.astype(bits.real()))
    n_coefficients = family.n_coefficients(particles.one_like(sample.particles))
    enough = n_usable > n_coefficients
    if not weighted:
        return weigh(jnp.where(usable, 0.0, -jnp.inf)).linear, enough
    least_ess = jnp.minimum(max(len(usable) / 10, 2.0 * n_coefficients), 0.75 * n_usable)
    return cooled(sample.posterior, least_ess), enough


def fit_family(family: Family, sample: Sample, weighted: bool = True) -> tuple[PyTree, Array]:
    """The coefficients, which are blank if the fit failed, and whether it did."""
    weights, enough = regression_weights(family, sample, weighted)
    coefficients = family.fit(bits.child(sample.seed, 0), sample.particles, sample.target, weights)
    if weighted:
        coefficients = family.restrained(coefficients, sample.particles, sample.target, weights)
    failed = ~(enough & control.all_finite(coefficients))
    blank = family.blank(particles.one_like(sample.particles))
    return control.select(failed, blank, coefficients), failed
