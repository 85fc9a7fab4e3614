"""The demo, `python -m twistjax`: three ways to a likelihood, on two real series."""

import time
from typing import Any

import jax

import twistjax as tj


def _row(name: str, model: tj.Model, observations: Any, **options: Any) -> None:
    """Compile, then time one call, learning included."""
    key = jax.random.key(0)
    run = jax.jit(lambda key, model: tj.estimate(key, model, observations, **options))
    compiled = run.lower(key, model).compile()
    start = time.perf_counter()
    fit = compiled(key, model).check()
    seconds = time.perf_counter() - start
    note = "" if fit.reliable else "  (runs too scattered to trust the error)"
    print(
        f"  {name:<32}{fit.log_likelihood:>15.3f}{fit.standard_error:>11.4f}{seconds:>9.2f}{note}",
        flush=True,
    )


def _compare(title: str, model: tj.Model, observations: Any) -> None:
    print(f"\n{title:<34}{'log-likelihood':>15}{'std error':>11}{'seconds':>9}")
    _row("estimate, at its defaults", model, observations)
    _row("rejection, N = 256", model, observations, method=tj.Rejection(), n_replicates=4)
    plain = {"n_particles": 256, "n_replicates": 4}
    _row("bootstrap, N = 256", model, observations, method=tj.Bootstrap(), **plain)
    _row("bootstrap, N = 1,024", model, observations, method=tj.Bootstrap())


def main() -> None:
    model, flow = tj.models.local_level(), tj.datasets.nile()
    _compare("The Nile's flow, 100 years", model, flow)
    print(f"  {'exact (Kalman)':<32}{tj.models.kalman_log_likelihood(model, flow):>15.3f}")
    _compare("Oil-price volatility, 8,610 days", tj.models.log_volatility(), tj.datasets.wti())


if __name__ == "__main__":
    main()
