"""The `particles` package's filters. This file runs in that package's own environment.

It reads a job as JSON from standard input, and writes the estimates and their seconds.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions as dists
from particles import state_space_models as ssm
from scipy import special, stats


class Thalamic(ssm.StateSpaceModel):
    def PX0(self):
        return dists.Normal()

    def PX(self, t, xp):
        return dists.Normal(0.99 * xp, 0.11**0.5)

    def log_potential(self, x, y):
        choose = special.gammaln(51) - special.gammaln(y + 1) - special.gammaln(51 - y)
        return choose + y * x - 50 * np.log1p(np.exp(x))


class Wti(ssm.StateSpaceModel):
    def PX0(self):
        return dists.Normal(1.4, 0.17 / np.sqrt(1 - 0.98**2))

    def PX(self, t, xp):
        return dists.Normal(1.4 + 0.98 * (xp - 1.4), 0.17)

    def log_potential(self, x, y):
        return 0 * x if np.isnan(y) else -0.5 * (np.log(2 * np.pi) + x + y * y * np.exp(-x))


class Linear(ssm.StateSpaceModel):
    matrix = 0.42 ** (abs(np.arange(3)[:, None] - np.arange(3)) + 1)

    def PX0(self):
        return dists.MvNormal(np.ones(3))

    def PX(self, t, xp):
        return dists.MvNormal(xp @ self.matrix.T, cov=np.eye(3))

    def log_potential(self, x, y):
        return -0.5 * (3 * np.log(2 * np.pi) + ((x - y) ** 2).sum(1))


class Gaussian(ssm.Bootstrap):
    def logG(self, t, xp, x):
        return self.ssm.log_potential(x, self.data[t])


class Epidemic(particles.FeynmanKac):
    def __init__(self, data):
        self.data, self.T = data, len(data)

    def M0(self, n):
        return np.tile([990, 10, 0], (n, 1))

    def M(self, t, xp):
        susceptible, infected, _ = xp.T
        for _ in range(4):
            ill = np.random.binomial(susceptible, -np.expm1(-0.5 * infected / 4000))
            well = np.random.binomial(infected, -np.expm1(-0.2 / 4))
            susceptible, infected = susceptible - ill, infected + ill - well
        return np.stack([susceptible, infected, xp[:, 0] - susceptible], 1)

    def logG(self, t, xp, x):
        return stats.poisson.logpmf(self.data[t], 0.6 * x[:, 2] + 0.1)


def run(problem, observations, n_particles, n_runs, qmc):
    np.random.seed(0)
    data = np.array(observations)
    models = {"thalamic": Thalamic, "wti": Wti, "linear": Linear}
    model = Epidemic(data) if problem == "sir" else Gaussian(models[problem](), data)
    for _ in range(n_runs + 1):
        start = time.perf_counter()
        smc = particles.SMC(fk=model, N=n_particles, qmc=qmc, collect="off")
        smc.run()
        yield smc.logLt, time.perf_counter() - start


if __name__ == "__main__":
    json.dump(list(run(**json.load(sys.stdin)))[1:], sys.stdout)  # the first run compiles
