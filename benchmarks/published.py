"""Published PEtab problems, beside AMICI and libRoadRunner, on one core.

    python -m benchmarks.published PART FOLDER [NAME ...] [--built FOLDER]

PART is ``likelihoods`` (AMICI), ``simulations`` (libRoadRunner) or ``cold`` (AMICI's import).
FOLDER has a folder for each problem. AMICI's compiled models are kept in ``--built``.

Both sides get the same points: within about 5% of the published fit, or drawn from the prior. We
run with default settings. The peer gets the tightest tolerance at which it is still less accurate
than we are, and never one tighter than 1e-8. Each side's error is against its own solution at a far
smaller tolerance, and is the median over the first points. Times are processor times. Ours
include the simulations that fail, and AMICI's do not.
"""

import argparse
import copy
import dataclasses
import functools
import itertools
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import abcdist
from abcdist.problem.model import runner_of
from abcdist.problem.point import nominal_values
from abcdist.stats.streams import derive

LADDER = 10.0 ** np.arange(-8, -2.9, 0.5)
TIGHT = 1e-10
ATOL = 1e-3  # of rtol, as in our defaults
PEER_SECONDS = 1.5  # for a batch, which sets the number of points
FEWEST, MOST, CHECKED = 8, 1024, 8


def seconds_of(work):
    """The least of a few calls, or of one if that is slow."""
    times = []
    while len(times) < 5 and sum(times) < 0.6:
        began = time.thread_time()
        work()
        times.append(time.thread_time() - began)
    return min(times)


def batch_size(seconds_for_one):
    return int(np.clip(2 ** np.round(np.log2(PEER_SECONDS / seconds_for_one)), FEWEST, MOST))


def near(centre, count):
    return centre * np.exp(0.05 * np.random.default_rng(1).standard_normal((count, len(centre))))


def matched(error_at, own_error):
    """The peer's rtol."""
    return next((rtol for rtol in LADDER if not error_at(rtol) < own_error), LADDER[-1])


def likelihood_error(found, exact):
    """Far from the fit, an error matters only in proportion."""
    both = np.isfinite(exact)
    with np.errstate(invalid="ignore"):
        return np.median((np.abs(found - exact) / (1 + 0.005 * np.abs(exact)))[both])


def tightened(model):
    model = copy.copy(model)
    simulator = model.simulator = copy.copy(model.simulator)
    simulator._solving = dataclasses.replace(simulator._solving, rtol=TIGHT, atol=TIGHT * ATOL)
    return model


def likelihoods(yaml, built):
    from benchmarks.peers.with_amici import Amici

    problem, peer = abcdist.Problem.from_file(yaml), Amici(yaml, built)
    (model,), data = problem.models.values(), problem.measurements
    usual, tight = runner_of(model, data), runner_of(tightened(model), data)
    fit = np.array([nominal_values(model)[name] for name in model.priors])

    def ours(theta, runner=usual):
        return runner.log_likelihood(theta, data.values).outputs[:, 0]

    def theirs(filled, rtol, newton):
        peer.use(rtol, rtol * ATOL, newton)
        return np.array([peer.log_likelihood(each) for each in filled])

    def compare(theta):
        filled = [peer.experiments(dict(zip(model.priors, row, strict=True))) for row in theta]
        some, found = filled[:CHECKED], ours(theta)
        own_error = likelihood_error(found[:CHECKED], ours(theta[:CHECKED], tight))
        exact, trials = theirs(some, TIGHT, False), []
        apart = likelihood_error(found[:CHECKED], exact)
        for newton in (False, True) if peer.settles else (False,):

            def error_at(rtol, newton=newton):
                return likelihood_error(theirs(some, rtol, newton), exact)

            rtol = matched(error_at, own_error)
            solved = list(itertools.compress(filled, np.isfinite(theirs(filled, rtol, newton))))
            seconds = seconds_of(functools.partial(theirs, solved, rtol, newton)) / len(solved)
            trials.append((1 - len(solved) / len(filled), seconds, rtol))
        failed, peer_seconds, rtol = min(trials)
        seconds = seconds_of(lambda: ours(theta)) / len(theta)
        detail = (
            f"{seconds * 1e6:,.1f} µs, error {own_error:.0e}, {apart:.0e} from the peer's value, "
            f"{np.isinf(found).mean():.0%} failed; "
            f"AMICI {peer_seconds * 1e6:,.0f} µs, rtol {rtol:.0e}, {failed:.0%} failed"
        )
        return peer_seconds / seconds, detail

    at_the_fit = peer.experiments({})
    count = batch_size(seconds_of(lambda: theirs([at_the_fit], 1e-7, False)))
    yield "near the fit", *compare(near(fit, count))
    yield "over the prior", *compare(model._prior.sample(derive(1, np.arange(count))))


def simulations(yaml, built):
    from benchmarks.peers.with_roadrunner import Experiment

    experiment = Experiment(yaml)
    count = batch_size(seconds_of(lambda: experiment.theirs([experiment.values], 1e-7)))
    ours, theta = experiment.ours(), near(experiment.values, count)
    theta = theta[np.isfinite(ours(theta)).all(axis=(1, 2))]  # some of Crauste's explode
    exact = experiment.theirs(theta[:CHECKED], TIGHT)
    solved = np.isfinite(exact).all(axis=(1, 2))
    some, exact = theta[:CHECKED][solved], exact[solved]

    def error(found, exact):
        """As a share of the largest value of each species, unless that is below the atol."""
        scales = np.abs(exact).max(axis=(0, 1)) + ATOL * min(1, np.abs(exact).max())
        return np.median((np.abs(found - exact) / scales).max(axis=(1, 2)))

    own_error = error(ours(some), experiment.ours(rtol=TIGHT, atol=TIGHT * ATOL)(some))
    rtol = matched(lambda rtol: error(experiment.theirs(some, rtol), exact), own_error)
    seconds = seconds_of(lambda: ours(theta)) / len(theta)
    peer_seconds = seconds_of(lambda: experiment.theirs(theta, rtol)) / len(theta)
    detail = (
        f"{seconds * 1e6:,.1f} µs, error {own_error:.0e}, {error(ours(some), exact):.0e} from the "
        f"peer's solution; libRoadRunner {peer_seconds * 1e6:,.0f} µs, rtol {rtol:.0e}"
    )
    yield "one simulation", peer_seconds / seconds, detail


def cold(yaml, built):
    """Whole processes, with no compiled model at hand."""

    def run(*words, **variables):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, *map(str, words)]
        with subprocess.Popen(
            command, env=os.environ | variables, stdout=subprocess.DEVNULL
        ) as own:
            _, status, usage = os.wait4(own.pid, 0)
        assert not status, command
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return sum(after[:2]) - sum(before[:2]), usage.ru_maxrss / 1e6

    with tempfile.TemporaryDirectory() as empty:
        script = "import abcdist, sys; abcdist.Problem.from_file(sys.argv[1]).log_likelihood()"
        seconds, memory = run("-c", script, yaml, ABCDIST_CACHE_DIR=empty)
        peer_seconds, _ = run("-m", "benchmarks.peers.with_amici", yaml, Path(empty, built.name))
    detail = f"{seconds:.1f} s, {memory:.2f} GB; AMICI {peer_seconds:.0f} s"
    yield "to the first likelihood", peer_seconds / seconds, detail


def main():
    parts = {part.__name__: part for part in (likelihoods, simulations, cold)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--built", type=Path, default=Path(tempfile.gettempdir(), "amici"))
    given, ratios = parser.parse_args(), {}
    for yaml in (path for n in given.names for path in sorted(given.folder.glob(f"{n}*/*.yaml"))):
        name = yaml.parent.name.partition("_")[0]
        for work, ratio, detail in parts[given.part](yaml, given.built / name):
            ratios.setdefault(work, []).append(ratio)
            print(f"{name:<15}{work:<16}{ratio:7.1f}  {detail}", flush=True)
    for work, own in ratios.items():
        print(f"{work}: geometric mean {np.exp(np.log(own).mean()):.1f}, least {min(own):.1f}")


if __name__ == "__main__":
    main()
