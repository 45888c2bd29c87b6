"""Jobs end as if nothing had happened, whatever is killed or frozen on the way."""

import math
import os
import random
import signal
import time
from collections import Counter
from contextlib import suppress

import pytest

import abcdist
from tests.clusters import coordinator_of, paced, until
from tests.problems import exported, fit

pytestmark = pytest.mark.slow

FAULTS = int(os.environ.get("ABCDIST_TEST_FAULTS", 100))
SERIES = 25  # faults on one cluster, so that a failure is quick to repeat


def with_stated_noise(seconds):
    def simulate(theta, rng):
        time.sleep(seconds / 8 * (1 + abs(theta["mu"])))
        return {"x": theta["mu"]}

    model = abcdist.Model(simulate, {"mu": "normal(0, 1)"}, observe={"y": "normal(x, 0.5)"})
    return abcdist.Problem(model, {"y": 1.0})


# Each series takes the next of these.
CASES = {
    "lookahead": (paced, {"particles": 150, "target": 0.15, "lookahead": 3}),
    "moves": (with_stated_noise, {"particles": 150, "distance": "likelihood"}),
    "in turn": (paced, {"particles": 150, "target": 0.15, "lookahead": 0}),
    "default": (paced, {"particles": 150, "target": 0.15}),
}


class Saboteur:
    def __init__(self, cluster, chance):
        self.cluster, self.chance, self.job = cluster, chance, None
        self.frozen = []
        self.start_everything()

    def start_everything(self):
        self.cluster.workers.clear()
        self.cluster.add_worker(threads=2), self.cluster.add_worker(threads=2)
        self.cluster.start_scheduler()

    def kill_worker(self):
        self.cluster.workers.pop(self.chance.randrange(2)).kill()
        self.cluster.add_worker(threads=2)

    def freeze_worker(self):
        """Until the next freeze, when it comes back with its stale batches."""
        for worker in self.frozen:
            worker.send_signal(signal.SIGCONT)
        self.frozen = [self.chance.choice(self.cluster.workers)]
        self.frozen[0].send_signal(signal.SIGSTOP)

    def kill_coordinator(self):
        with suppress(ProcessLookupError):  # the job has just ended
            os.kill(coordinator_of(self.job), signal.SIGKILL)

    def kill_scheduler(self):
        for process in (self.cluster.scheduler, *self.cluster.workers):
            process.kill()
            process.wait()
        self.start_everything()

    def wait_for_work(self):
        """Until the job has done more, so that no fault lands on one that is already down."""
        before = self.job.status().simulations_run
        until(lambda: (now := self.job.status()).state != "running" or now.simulations_run > before)


@pytest.mark.parametrize("series", range(math.ceil(FAULTS / SERIES)))
def test_every_run_ends_as_an_undisturbed_one(cluster, series):
    chance = random.Random(f"{os.environ.get('ABCDIST_TEST_SEED', 1)}/{series}")
    kinds = ["kill_worker", "freeze_worker"] * 4 + ["kill_coordinator"] * 3 + ["kill_scheduler"]
    saboteur, plan, done, seed = Saboteur(cluster, chance), [], Counter(), SERIES * series
    case = os.environ.get("ABCDIST_TEST_CASE") or list(CASES)[series % len(CASES)]
    problem, settings = CASES[case]
    while done.total() < SERIES:
        seed += 1
        settings = {**settings, "seed": seed, "checkpoint_seconds": 0.5}
        job = saboteur.job = abcdist.submit(problem(0.01), cluster.address, **settings)
        while done.total() < SERIES:
            time.sleep(chance.uniform(0, 1))
            if job.status().state != "running":
                break
            plan = plan or chance.sample(kinds, len(kinds))
            getattr(saboteur, kind := plan.pop())()
            done[kind] += 1
            if kind in ("kill_coordinator", "kill_scheduler"):
                saboteur.wait_for_work()
        result, expected = job.result(timeout=200), fit(problem(0), **settings)
        assert result.state == "finished", job.log()
        assert exported(result) == exported(expected), f"seed {seed}"
        counts = [each.summary().to_dict()["simulations"] for each in (result, expected)]
        assert counts[0] == counts[1]
    print(case, dict(done))
