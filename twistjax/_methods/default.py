"""What `method=None` means."""

from typing import Any

from twistjax._kernels.base import Kernel
from twistjax._learning.method import Method
from twistjax._methods.bootstrap import Bootstrap
from twistjax._methods.lookahead import Lookahead
from twistjax._methods.tilt import Tilt

# In order of preference, each with the largest state for which learning it is affordable.
_PREFERRED: tuple[tuple[Method, int], ...] = ((Tilt(), 128), (Lookahead(), 32))


def default_method(kernel: Kernel, state_size: int) -> Method:
    for method, largest in _PREFERRED:
        if isinstance(kernel, method.kernels) and state_size <= largest:
            return method
    return Bootstrap()


def check_method(method: Any) -> None:
    if not isinstance(method, Method | None):
        raise TypeError(f"`method` must be a method, such as tj.Tilt(), or None, not {method!r}.")
