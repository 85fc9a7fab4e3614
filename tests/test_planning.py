"""Choosing and sizing runs, and racing points, on noisy NumPy functions in place of filters."""

import types

import numpy as np
import pytest

from tests.helpers import assert_unbiased
from twistjax._likelihood.estimator import Estimator
from twistjax._likelihood.likelihood import Likelihood
from twistjax._likelihood.planning import Need
from twistjax._likelihood.points import Points
from twistjax._likelihood.runner import Done
from twistjax._likelihood.sweeps.race import race
from twistjax._likelihood.sweeps.trials import Trials
from twistjax._programs.runs import STRETCHES, Runs

NEED = Need(variance=0.5, n_here=200, n_in_all=5000, most_runs=4)


class Filters:
    """Lognormal runs. A twist's variance grows with the width of its region, and outside it."""

    def __init__(self, plain, twisted, per_particle=1e5, widening=0.0, missed=lambda z: 0):
        self.plain, self.twisted, self.per_particle = plain, twisted, per_particle
        self.widening, self.missed = widening, missed
        self.estimator, self.units = Estimator(None), types.SimpleNamespace(names=[0])
        self.recipes, self.work = set(), 0

    def truth(self, z):
        return -(z**2).sum(1) / 2

    def can_twist(self, unit):
        return True

    def sizes(self, unit, is_twisted):
        return (64,) * is_twisted + (256, 1024, 8192, 65536)

    def __call__(self, label, requests):
        return list(map(self.one, requests))

    def one(self, request):
        recipe, z, n = request.recipe, request.points.coordinates, len(request.seeds)
        level, variance = self.truth(z), np.full(n, self.plain / request.n_particles)
        if recipe:
            self.recipes.add(recipe)
            factor = 1 + self.widening * recipe.sample.coordinates.var(0).sum()
            variance = np.full(n, factor * self.twisted / request.n_particles)
            level = level - self.missed(z) * ~recipe.region.holds(z)
        noise = np.array([np.random.default_rng(s).normal(size=STRETCHES) for s in request.seeds])
        stretches = (level - variance / 2)[:, None] / STRETCHES
        stretches = stretches + noise * np.sqrt(variance / STRETCHES)[:, None]
        cost = self.per_particle * request.n_particles * (3 if recipe else 1)
        self.work += n * cost
        status = np.zeros(n, np.int32)
        return Done(Runs(stretches, np.full((n, STRETCHES), 50.0), status, status - 1), cost, 1000)


def planned(filters, need=NEED):
    rng = np.random.default_rng(0)
    sample = [Points(rng.normal(size=(64, 2)), {})]
    return Likelihood(filters).plan(rng, sample, sample, need)[0]


@pytest.mark.parametrize(
    ("filters", "is_twisted", "size"),
    [
        (Filters(plain=50, twisted=1), False, 256),
        (Filters(plain=20_000, twisted=10), True, 64),
        (Filters(plain=20_000, twisted=500), True, 1024),
        (Filters(plain=4_000, twisted=20_000), False, 8192),
    ],
    ids=["plain will do", "a sharp twist", "a rough twist", "a twist that loses"],
)
def test_the_cheaper_kind_is_given_the_size_that_it_needs(filters, is_twisted, size):
    plan = planned(filters)
    assert (bool(plan.twists), plan.n_particles) == (is_twisted, size)
    variance = (filters.twisted if is_twisted else filters.plain) / size / plan.n_runs
    assert variance < 2 * NEED.variance


def test_nothing_is_learnt_if_plain_runs_would_be_done_before_it_was_compiled():
    quick, slow = (Filters(2000, 1, per_particle) for per_particle in (1e3, 1e6))
    assert not planned(quick).twists and not quick.recipes and planned(slow).twists


@pytest.mark.parametrize(("width", "n_tries"), [(1, [1, 1, 1, 2]), (0.3, [1, 2, 3, 4])])
def test_a_twist_that_lost_is_tried_again_only_later_or_in_a_narrower_region(width, n_tries):
    filters, rng, plans = Filters(4_000, 100_000), np.random.default_rng(0), None
    for i, n in enumerate(n_tries):
        sample = [Points(width**i * np.random.default_rng(0).normal(size=(64, 2)), {})]
        plans = Likelihood(filters).plan(rng, sample, sample, NEED, plans)
        assert not plans[0].twists and len(filters.recipes) == n


def test_a_region_is_split_only_if_its_values_repay_that():
    def n_twists(n_here):
        filters = Filters(plain=1e6, twisted=2, widening=200)
        return len(planned(filters, NEED._replace(n_here=n_here)).twists)

    assert n_twists(10) == 1 and n_twists(100_000) > 1


def test_values_are_unbiased_and_a_mode_outside_the_region_is_not_lost():
    filters = Filters(plain=300, twisted=1, per_particle=1e8, missed=lambda z: 50)
    plan = planned(filters, NEED._replace(variance=0.05))
    z = np.array([[0.5, 0.0], [9.0, 9.0]])
    (found,) = Likelihood(filters).at(np.random.default_rng(1), [plan], [Points(z, {})], 500)
    inside, outside = found.log_likelihoods - filters.truth(z)[:, None]
    assert plan.twists and outside.min() > -10
    assert_unbiased(inside, 0)


@pytest.mark.parametrize(
    "filters", [Filters(30, 1000), Filters(1e5, 3, widening=5)], ids=["plain", "twisted"]
)
def test_a_race_meets_its_tolerance_near_the_top_and_saves_work_elsewhere(filters):
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 15)] * 2), -1).reshape(-1, 2)
    truth, work = filters.truth(z), []
    for within in (None, 3):
        rng, filters.work = np.random.default_rng(0), 0
        seeds = rng.integers(2**32, size=(len(z), 1, 2), dtype=np.uint32)
        trials = Trials(filters, [Points(z, {})], seeds, 0.05, within)
        with np.errstate(all="ignore"):
            found, stopped = race(trials, rng, [None]), trials.is_stopped
        errors = (found.log_likelihood[:, 0] - truth)[~stopped]
        assert not stopped[truth > truth.max() - 3].any()
        assert 0.02 < np.sqrt(np.mean(errors**2)) < 0.05
        work.append(filters.work)
    assert work[1] < work[0] / 2
