"""The demo, `python -m twistjax`: an epidemic simulator, and a real series."""

import time
from typing import Any

import jax

import twistjax as tj


def _row(name: str, model: tj.Model, observations: Any, **options: Any) -> None:
    """Compile, then time one call, learning included."""
    jax.block_until_ready(tj.estimate(jax.random.key(0), model, observations, **options))
    start = time.perf_counter()
    fit = tj.estimate(jax.random.key(1), model, observations, **options).check()
    seconds = time.perf_counter() - start
    note = "" if fit.reliable else f"  Not reliable. {fit.reason}"
    print(
        f"  {name:<34}{fit.log_likelihood:>15.3f}{fit.standard_error:>11.4f}{seconds:>9.2f}{note}",
        flush=True,
    )


def main() -> None:
    epidemic = tj.models.sir(susceptible=99_000, infected=1_000)
    cases = tj.models.simulate(jax.random.key(0), epidemic, 60)[1]
    print(tj.explain(epidemic, cases))
    title = "An SIR simulator, 100,000 people"
    print(f"\n{title:<36}{'log-likelihood':>15}{'std error':>11}{'seconds':>9}")
    _row("bootstrap, N = 8,192", epidemic, cases, method=tj.Bootstrap(), n_particles=8192)
    _row("estimate, at its defaults", epidemic, cases)
    model, flow = tj.models.local_level(), tj.datasets.nile()
    print("The Nile's flow, 100 years")
    _row("estimate, tolerance=0.1", model, flow, tolerance=0.1)
    print(f"  {'exact (Kalman)':<34}{tj.models.kalman_log_likelihood(model, flow):>15.3f}")


if __name__ == "__main__":
    main()
