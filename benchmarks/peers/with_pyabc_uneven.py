"""Lognormal run times in pyABC, on 128 processes: ``python -m ... SAMPLER MEDIAN SEED``.

``multicore`` is its dynamic scheduling on one machine. ``redis`` is the same through Redis,
with its look-ahead. Workers are up before the clock starts. The tolerance falls by medians, as by
default, but not below the target, where that would cost it time.
"""

import contextlib
import json
import logging
import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
import time

import numpy as np
import pyabc
from pyabc.sampler import MulticoreEvalParallelSampler, RedisEvalParallelSampler
from pyabc.sampler.redis_eps.cli import _work

from benchmarks.peers import uneven

PROCESSES = 128


class DownToTarget(pyabc.MedianEpsilon):
    def __call__(self, t):
        return max(super().__call__(t), uneven.TARGET)


@contextlib.contextmanager
def multicore():
    yield MulticoreEvalParallelSampler(PROCESSES)


@contextlib.contextmanager
def redis():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        place = {"host": "127.0.0.1", "port": probe.getsockname()[1]}
    command = ["redis-server", "--bind", place["host"], "--port", str(place["port"]), "--save", ""]
    server = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    while server.poll() is None:
        with contextlib.suppress(OSError), socket.create_connection(tuple(place.values())):
            break
        time.sleep(0.1)
    fork = multiprocessing.get_context("fork")
    workers = [fork.Process(target=_work, kwargs=place, daemon=True) for _ in range(PROCESSES)]
    try:
        for worker in workers:
            worker.start()
        time.sleep(3)
        yield RedisEvalParallelSampler(**place, look_ahead=True)
    finally:
        for process in (*filter(lambda each: each.pid, workers), server):
            process.kill()


def run(sampler, median):
    def model(theta):
        rng = np.random.default_rng(np.random.randint(2**31))
        time.sleep(uneven.duration(median, rng))
        return {"y": uneven.output(theta["mu"], rng)}

    low, high = uneven.PRIOR
    abc = pyabc.ABCSMC(
        model,
        pyabc.Distribution(mu=pyabc.RV("uniform", low, high - low)),
        lambda simulated, observed: abs(simulated["y"] - observed["y"]),
        uneven.PARTICLES,
        eps=DownToTarget(),
        sampler=sampler,
    )
    with tempfile.TemporaryDirectory() as folder:
        abc.new("sqlite:///" + os.path.join(folder, "run.db"), {"y": uneven.OBSERVED})
        began = time.perf_counter()
        history = abc.run(minimum_epsilon=uneven.TARGET)
        seconds = time.perf_counter() - began
        frame, weights = history.get_distribution(0)
        facts = uneven.facts(frame["mu"].to_numpy(), weights)
        return {"seconds": seconds, "simulations": int(history.total_nr_simulations), **facts}


if __name__ == "__main__":
    logging.disable(logging.INFO)
    np.random.seed(int(sys.argv[3]))
    with {"multicore": multicore, "redis": redis}[sys.argv[1]]() as chosen:
        print(json.dumps(run(chosen, float(sys.argv[2]))))
