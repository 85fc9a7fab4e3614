"""Which kind of device the code is for, and how to trace it for any."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.backend import get_default_device

from twistjax._numerics.primitives import established

T = TypeVar("T")

SWITCH = "TWISTJAX_ACCELERATOR"

_FORCED = jax.make_user_context(False)  # part of jit's cache key, which the environment is not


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


def by_platform(*args: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Both are traced, and one is compiled, so the choice holds wherever the program is sent."""
    if is_forced():
        return accelerator(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """Products keep full precision, and no trace from the switch's other setting is reused.

    A GPU's default, TF32, rounds 10,000 to steps of 8. A precision that is set inside still holds.
    """
    with jax.default_matmul_precision("highest"), _FORCED(is_forced()), established():
        yield
