"""The benchmark problems in pyABC: ``python -m benchmarks.peers.with_pyabc NAME`` prints JSON.

Its best set-up: numba simulators that reject early, compiled before the clock starts; a plain numpy
distance; a database in memory; its default, fitted kernel; and every core.
"""

import datetime
import json
import logging
import sys
import time

import numpy as np
import pyabc
from pyabc.sampler import DaskDistributedSampler, MulticoreEvalParallelSampler, SingleCoreSampler

from benchmarks.peers import solvers

PATIENCE = datetime.timedelta(minutes=4)  # after this, no further generation is begun
LV_TOLERANCES = [30, 16, 6, 5, 4.3]
COLD_TOLERANCES = [100, 90, 80, 73, 70, 60, 50, 40, 30, 25, 20, 16, 15, 14, 13.8]


def uniform(low, high):
    return pyabc.RV("uniform", low, high - low)


def sse(simulated, observed):
    return float(((simulated["y"] - observed["y"]) ** 2).sum())


def timed(models, priors, distance, observed, tolerances, sampler, particles=1000, **options):
    abc = pyabc.ABCSMC(
        models,
        priors,
        distance,
        particles,
        eps=pyabc.ListEpsilon(tolerances),
        sampler=sampler,
        **options,
    )
    abc.new("sqlite://", {"y": observed})
    started = time.perf_counter()
    history = abc.run(max_nr_populations=len(tolerances), max_walltime=PATIENCE)
    seconds = time.perf_counter() - started
    frame, weights = history.get_distribution(0)
    return {
        "seconds": seconds,
        "simulations": int(history.total_nr_simulations),
        "means": {name: float(frame[name] @ weights) for name in frame},
        "populations_left": len(tolerances) - history.n_populations,
    }


def predator_prey(p):
    return {"y": solvers.lotka_volterra(p["a"], p["b"])}


def lotka_volterra(sampler=None):
    solvers.lotka_volterra(1.0, 1.0)
    prior = pyabc.Distribution(a=uniform(-10, 10), b=uniform(-10, 10))
    sampler = sampler or MulticoreEvalParallelSampler()
    return timed(predator_prey, prior, sse, solvers.LV_DATA, LV_TOLERANCES, sampler)


def warm_up():
    solvers.lotka_volterra(1.0, 1.0)


def lotka_volterra_on_dask():
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        client.run(warm_up)
        return lotka_volterra(DaskDistributedSampler(client, batch_size=200))


class ModelJumps(pyabc.ModelPerturbationKernel):
    """pyABC's default jumps, without building a scipy distribution for each."""

    def rvs(self, m):
        if np.random.random() < self.probability_to_stay:
            return m
        return (m + np.random.randint(1, self.nr_of_models)) % self.nr_of_models

    def pmf(self, n, m):
        stay = self.probability_to_stay
        return stay if n == m else (1 - stay) / (self.nr_of_models - 1)


def tristan_da_cunha():
    """S0 is a rounded real number: the same posterior, and far quicker than a discrete kernel."""

    def model(solver, extra):
        solver(0.02, 0.3, 40.0, 1.0)
        return lambda p: {
            "y": solver(p["gamma"], p["v"], float(round(p["S0"])), p[extra] if extra else 0.0)
        }

    def prior(extra):
        shared = {"gamma": uniform(0, 3), "v": uniform(0, 3), "S0": uniform(36.5, 100.5)}
        return pyabc.Distribution(**shared, **({extra: uniform(-0.5, 5)} if extra else {}))

    extras = [None, "tau", "delta", "e"]
    simulators = [solvers.reinfection, solvers.delayed, solvers.latent, solvers.reinfection]
    models = [
        pyabc.FunctionModel(model(s, e), name=str(e))
        for s, e in zip(simulators, extras, strict=True)
    ]
    return timed(
        models,
        [prior(extra) for extra in extras],
        lambda simulated, observed: sse(simulated, observed) ** 0.5,
        solvers.COLD_DATA,
        COLD_TOLERANCES,
        MulticoreEvalParallelSampler(),
        model_perturbation_kernel=ModelJumps(len(models), 0.7),
    )


def trivial():
    prior = pyabc.Distribution(x=uniform(0, 1))
    return timed(
        lambda p: {"y": p["x"]},
        prior,
        lambda simulated, observed: abs(simulated["y"] - observed["y"]),
        0.5,
        [0.01],
        SingleCoreSampler(),
        particles=500,
    )


if __name__ == "__main__":
    logging.disable(logging.INFO)
    np.random.seed(1)
    print(json.dumps(globals()[sys.argv[1]]()))
