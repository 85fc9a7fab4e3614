"""Notes of what an argument must satisfy. They compile to nothing, but a post-mortem reads them."""

import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

PREFIX = "twistjax: "


def note(complaint: str, value: Array, ok: Array) -> None:
    """Where `ok` is false, `complaint` applies, with that `value` in place of its {}."""
    # One number carries both, since `vmap` may put a new axis anywhere.
    checkpoint_name(
        lax.complex(*jnp.broadcast_arrays(value, ok.astype(value.dtype))), PREFIX + complaint
    )


def read(noted: Array) -> tuple[Array, Array]:
    """The `value` and `ok` of a note."""
    return noted.real, noted.imag == 1


def out_of_range(function: str, argument: str, rule: str) -> str:
    return f"{function} got `{argument}` = {{}}, which must be {rule}"


def is_count(n: Array) -> Array:
    return (n >= 0) & (n < jnp.inf) & (n == jnp.floor(n))


def at_least_zero(function: str, **arguments: Array) -> None:
    for name, value in arguments.items():
        note(out_of_range(function, name, "0 or more"), value, value >= 0)
