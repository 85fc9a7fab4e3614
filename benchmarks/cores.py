"""Long calls outside `jit`, on every core over one thread."""

import os
from unittest import mock

import numpy as np

import twistjax as tj
from benchmarks import measure


def log_prior(p):
    return -p["sigma"]


def main():
    quick = measure.arguments(__doc__).quick
    model, ys = tj.models.log_volatility(), tj.datasets.wti()[: 100 if quick else 1000]
    free = {"free": ["sigma"], "bounds": {"sigma": (0, None)}, "progress": False}
    points = {"sigma": np.linspace(0.1, 0.3, 4)}
    calls = {
        "estimate": lambda key: tj.estimate(key, model, ys, n_replicates=64),
        "sweep": lambda key: tj.sweep(key, model, ys, points, progress=False),
        "pmmh": lambda key: tj.pmmh(key, model, ys, log_prior, n_samples=100, n_warmup=0, **free),
        "maximize": lambda key: tj.maximize(key, model, ys, **free),
    }
    table = measure.Table("cores")
    for name, call in calls.items():
        alone = mock.patch.dict(os.environ, TWISTJAX_THREADS="1")(lambda key, call=call: call(key))
        times = measure.race({"one": alone, "all": call}, 3)
        table.add({"call": name, "seconds": times["all"], "speed-up": times["one"] / times["all"]})


if __name__ == "__main__":
    main()
