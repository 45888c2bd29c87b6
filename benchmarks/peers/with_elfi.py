"""The paper's Lotka-Volterra run in ELFI: ``python -m benchmarks.peers.with_elfi`` prints JSON.

Its best set-up: a numba simulator that rejects early and takes whole batches, in one process, with
the fastest of several batch sizes.
"""

import json
import time

import elfi

from benchmarks.peers import solvers


def simulate(a, b, batch_size=1, random_state=None):
    return solvers.lotka_volterra_batch(a, b)


def lotka_volterra(batch_size):
    model = elfi.ElfiModel()
    a, b = (elfi.Prior("uniform", -10, 20, model=model, name=name) for name in "ab")
    outputs = elfi.Simulator(simulate, a, b, observed=solvers.LV_DATA.reshape(1, -1), name="y")
    distance = elfi.Distance("sqeuclidean", outputs, name="d")
    started = time.perf_counter()
    sampler = elfi.SMC(distance, batch_size=batch_size, seed=1)
    result = sampler.sample(1000, thresholds=[30, 16, 6, 5, 4.3], bar=False)
    return {
        "seconds": time.perf_counter() - started,
        "simulations": int(result.n_sim),
        "means": {name: float(mean) for name, mean in result.sample_means.items()},
        "batch_size": batch_size,
    }


if __name__ == "__main__":
    lotka_volterra(2000)  # compiles
    runs = [lotka_volterra(size) for size in (500, 1000, 2000, 5000, 10_000)]
    print(json.dumps(min(runs, key=lambda run: run["seconds"])))
