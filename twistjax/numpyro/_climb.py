"""From a poor start to the posterior, by a noisy gradient's signs (Riedmiller and Braun, 1993).

Far out, a filter is too noisy for NUTS to move. A step stops shrinking once it is about as long as
the posterior is wide, so the climb does not settle in a narrow peak, such as a funnel's neck.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from twistjax._numerics import control

N_STEPS = 60  # which can cover 10⁵ times the first step, and shrink again

_FIRST_STEP, _GROWTH = 0.1, 1.3


class Climb(NamedTuple):
    z: Array
    step: Array
    signs: Array  # of the last move
    valid: Array  # the last position of positive density

    @staticmethod
    def at(z: Array) -> "Climb":
        return Climb(z, jnp.full_like(z, _FIRST_STEP), jnp.zeros_like(z), z)

    def moved(self, energy: Array, gradient: Array) -> "Climb":
        signs = -jnp.sign(gradient)
        overshot = (signs * self.signs < 0) & (abs(gradient) * self.step > 1)
        step = self.step * jnp.select([signs * self.signs > 0, overshot], [_GROWTH, 0.5], 1.0)
        onwards = Climb(self.z + signs * step, step, signs, self.z)
        back = Climb(self.valid, self.step / 2, jnp.zeros_like(signs), self.valid)
        return control.select(control.all_finite((energy, gradient)), onwards, back)
