"""Dhaka and London as the ready-made models, on data that are read from the installed pypomp.

`python -m benchmarks.mechanistic` compares their log-likelihoods with the reference values.
"""

import time

import jax
import numpy as np

import twistjax as tj
from benchmarks import published


def dhaka(n_months=600):
    every = slice(None, None, 8)  # about monthly
    years = published.table("dacca/covart.csv", index_col=0).iloc[every, 0]
    population = published.table("dacca/covars.csv", index_col=0)["pop"].iloc[every]
    return tj.models.cholera(years, population), published.dhaka_data(n_months)[0]


def london(n_weeks=730):
    census = published.table("uk_measles/demog.csv").query("unit == 'London'")
    known, years = census["year"].to_numpy(float), np.arange(1945, 1965, 1 / 12)
    population = published._splined(known, census["pop"], years)
    births = published._splined(known + 0.5, census["births"], years)
    # Every fourth year a step falls on a term's very edge. These are the days that the reference,
    # whose clock is rounded, leaves out.
    terms = (7, 99.999), (115.001, 198.999), (252, 299.999), (308.001, 356)
    model = tj.models.measles(
        years, population, births, first_report=1950 + 5 / 365.25, terms=terms
    )
    return model, published.london_data(n_weeks)[0]


def main():
    cases = [(dhaka, 150, -985.82), (dhaka, 600, -3747.92)]
    cases += [(london, 150, -828.83), (london, 730, -3800.76)]
    for load, length, reference in cases:
        start = time.perf_counter()
        options = {"method": tj.Bootstrap(), "n_particles": 16_384, "n_replicates": 8}
        fit = tj.estimate(jax.random.key(0), *load(length), **options)
        print(
            f"{load.__name__} {length}: {fit.log_likelihood:.2f} ± {fit.standard_error:.2f} "
            f"(reference {reference}), in {time.perf_counter() - start:.0f} s"
        )


if __name__ == "__main__":
    main()
