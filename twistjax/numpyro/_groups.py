"""A NumPyro model's `observe` sites, in groups that share their compiled code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro import primitives

from twistjax._numerics import control
from twistjax.numpyro._site import Filter, Filtered, Inputs, Simulated


class Group(NamedTuple):
    how: Filter
    sites: list[Filtered]

    def each(self, f: Callable[..., Any], *rows: Any) -> Any:
        """`f(inputs, *row)` for each site, stacked."""
        inputs: Inputs = jax.tree.map(lambda *a: jnp.stack(a), *(s.inputs for s in self.sites))
        return control.each(lambda row: f(*row), (inputs, *rows))


class Collector(primitives.Messenger):
    """Takes the `observe` sites out of a model, so that no outer handler sees them."""

    def __init__(self) -> None:
        super().__init__()
        self._sites: dict[str, Filtered] = {}

    def process_message(self, msg: Any) -> None:
        law, name = msg.get("fn"), msg.get("name")
        while hasattr(law, "base_dist"):
            law = law.base_dist
        if isinstance(law, Simulated):
            law.log_prob(None)
        if not isinstance(law, Filtered):
            return
        is_plain = law is msg["fn"] and msg["scale"] is None and not msg["cond_indep_stack"]
        if not is_plain or msg["value"] is not law.observed:
            raise ValueError(
                f"Site {name!r} is inside a plate, or is scaled, masked or conditioned, and "
                "`observe` allows none of those. Call it once for each series, in a Python loop."
            )
        if name in self._sites:
            raise ValueError(f"Each site needs a name of its own, but two are called {name!r}.")
        self._sites[name], msg["stop"] = law, True

    @property
    def groups(self) -> list[Group]:
        groups: dict[Any, Group] = {}
        for site in self._sites.values():
            leaves, structure = jax.tree.flatten(site.inputs)
            kind = site.how, structure, *((a.shape, a.dtype) for a in leaves)
            groups.setdefault(kind, Group(site.how, [])).sites.append(site)
        return list(groups.values())
