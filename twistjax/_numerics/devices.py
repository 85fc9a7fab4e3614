"""Which kind of device the code is for."""

import os

import jax
from jax.extend.backend import get_default_device

SWITCH = "TWISTJAX_ACCELERATOR"


def is_forced() -> bool:
    """Whether the environment asks for the accelerator's path, even on a CPU."""
    value = os.environ.get(SWITCH) or "0"
    if value not in ("0", "1"):
        raise ValueError(f"The variable {SWITCH} must be 0 or 1, not {value!r}.")
    return value == "1"


def platform() -> str:
    """That of the mesh, or else of the default device. `jax.default_backend` ignores both."""
    return (jax.sharding.get_abstract_mesh().abstract_device or get_default_device()).platform


def is_accelerated() -> bool:
    return is_forced() or platform() != "cpu"
