"""JAX's established primitives, whichever of their successors a user has turned on.

The coming `scan` keeps its carry in mutable references, cannot be batched, and ignores `reverse`.
It and the others also hold their code where our tracing does not look for draws.
"""

import contextlib
from collections.abc import Iterator

from jax._src import config

_COMING = "scan3", "remat3", "custom_jvp3", "custom_vjp3"


@contextlib.contextmanager
def established() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name in _COMING:
            if hasattr(config, name):
                stack.enter_context(getattr(config, name)(False))
        yield
