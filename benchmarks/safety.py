"""The worst errors of `estimate` over many keys, beside the bootstrap's with the same counts."""

import numpy as np

import twistjax as tj
from benchmarks import measure, problems

PROBLEMS = {
    "Nile": lambda i: problems.nile(),
    "Ricker": problems.ricker,
    "Kitagawa": problems.kitagawa,
    "Lotka-Volterra": problems.lotka_volterra,
    "Lorenz-63": problems.lorenz,
    "linear": problems.linear,
    "linear, d = 20": lambda i: problems.linear(i, d=20),
    "bare Ricker": lambda i: problems.ricker(i).bare(),
    "bare Kitagawa": lambda i: problems.kitagawa(i).bare(),
    "bare SIR": problems.sir,
    "bare linear": lambda i: problems.linear(i).bare(),
}


def extremes(problem, n_runs):
    model, ys, truth = problem
    default, plain = (
        measure.repeat(lambda key, m=method: tj.estimate(key, model, ys, method=m), truth, n_runs)
        for method in (None, tj.Bootstrap())
    )
    ours, theirs = abs(default.errors), abs(plain.errors)
    return {
        "keys": n_runs,
        "RMSE": default.rmse,
        "bootstrap RMSE": plain.rmse,
        "99th percentile, ratio": np.quantile(ours, 0.99) / np.quantile(theirs, 0.99),
        "worst, ratio": ours.max() / theirs.max(),
    }


def main():
    flags = {"only": {"nargs": "+", "choices": PROBLEMS}, "data": {"type": int, "default": 0}}
    args = measure.arguments(__doc__, **flags)
    table = measure.Table("safety")
    for name in args.only or (["Nile"] if args.quick else PROBLEMS):
        n_runs = 20 if args.quick or "d = 20" in name else 500
        table.add({"problem": name, **extremes(PROBLEMS[name](args.data), n_runs)})


if __name__ == "__main__":
    main()
