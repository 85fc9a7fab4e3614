"""The static settings of a run."""

import dataclasses

from twistjax import _checks
from twistjax._numerics.resampling import RESAMPLERS


@dataclasses.dataclass(frozen=True)
class Settings:
    n_particles: int
    resampler: str = "systematic"
    threshold: float = 0.5
    history: bool = False
    keep_noise: bool = False  # for gradients
    can_learn: bool = False  # whether it keeps what a backward pass needs
    as_written: bool = True  # whether a plain run keeps JAX's own gamma and count samplers

    def __post_init__(self) -> None:
        _checks.particle_count("n_particles", self.n_particles)
        _checks.choice("resampler", self.resampler, RESAMPLERS)
        _checks.fraction("threshold", self.threshold, zero=True)
