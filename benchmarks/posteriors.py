"""The time to a right posterior and evidence, beside nautilus and pyPESTO, each with AMICI.

    python -m benchmarks.posteriors FOLDER [NAME ...] [--built FOLDER] [--only ours|peers]

An answer is right if its means and sds are within 0.15 sd, and its log evidence within 0.3, of the
average of three long runs of ours. Our time is the median wall time of five seeds, on both cores
with a warm cache: by default, and with the least ``max_simulations``, of a ladder, at which all
five are right. A peer runs on one core and its time is halved, as if it used two perfectly.
nautilus gets the fewest live points, of a ladder, with which it is right. pyPESTO's parallel
tempering gets as long as nautilus took, and counts only if it is right by then.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import abcdist

LIVE_POINTS = (500, 1000, 2000, 4000)
BUDGETS = (50_000, 100_000, 200_000, 400_000, 800_000)
SEEDS, CHAINS = range(1, 6), 10
RTOL = 1e-5  # the log likelihood is then within about 0.01


def ours(problem, seed, **settings):
    began = time.perf_counter()
    result = abcdist.run(problem, seed=seed, progress=False, **settings)
    seconds, (model,) = time.perf_counter() - began, problem.models.values()
    (own,) = result.summary().to_dict()["models"].values()
    theta = result.to_pandas()[list(model.priors)].to_numpy()
    scaled = np.where(model._prior.log_scale, np.log10(np.abs(theta)), theta)
    return seconds, answer(scaled, None, own["log_evidence"])


def answer(points, weights, log_evidence):
    mean = np.average(points, axis=0, weights=weights)
    sd = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    return np.array([mean, sd, np.full(len(mean), log_evidence)])


def verdict(found, reference):
    moments = (np.abs(found - reference)[:2] / reference[1]).max()
    evidence = abs(found - reference)[2, 0]
    right = moments <= 0.15 and evidence <= 0.3
    return right, f"{'right' if right else 'wrong'}: {moments:.2f} sd, {evidence:.2f} in evidence"


def likelihood_of(peer):
    """A function of scaled parameters that fills them straight into AMICI's one condition."""
    names = peer.problem.x_free_ids
    marks = 0.123 + np.arange(len(names)) / 1000
    (one,) = peer.experiments(peer.problem.unscale_parameters(dict(zip(names, marks, strict=True))))
    values = np.array(one.free_parameters)
    places, sources = np.nonzero(np.isclose(values[:, None], marks, rtol=1e-9))
    assert len(set(sources)) == len(names)
    peer.use(RTOL, RTOL * 1e-3)

    def log_likelihood(scaled):
        values[places] = scaled[sources]
        one.free_parameters = values.tolist()
        return value if np.isfinite(value := peer.log_likelihood([one])) else -np.inf

    ends = peer.problem.get_lb, peer.problem.get_ub
    return log_likelihood, np.array([end(fixed=False, scaled=True) for end in ends])


def with_nautilus(log_likelihood, bounds, live):
    import nautilus

    (low, high), began = bounds, time.process_time()
    sampler = nautilus.Sampler(
        lambda cube: low + cube * (high - low), log_likelihood, len(low), n_live=live, seed=1
    )
    sampler.run(n_eff=1000)  # as many particles as ours, and a tenth of its default
    points, log_weights, _ = sampler.posterior()
    found = answer(points, np.exp(log_weights - log_weights.max()), sampler.log_z)
    return time.process_time() - began, found, sampler.n_like


def with_pypesto(log_likelihood, bounds, samples, start):
    """Its chains start at the posterior mean, which spares it the optimisation."""
    import pypesto
    from pypesto import sample

    np.random.seed(1)  # pyPESTO draws from the global stream
    began, objective = time.process_time(), pypesto.Objective(fun=lambda x: -log_likelihood(x))
    sampler = sample.ParallelTemperingSampler(
        sample.AdaptiveMetropolisSampler(), n_chains=CHAINS, options={"show_progress": False}
    )
    result = sample.sample(pypesto.Problem(objective, *bounds), samples, sampler, x0=start)
    seconds, trace, burnt = time.process_time() - began, result.sample_result, samples // 5
    logs = (trace.trace_neglogprior - trace.trace_neglogpost)[::-1, burnt:]
    log_evidence = sample.evidence.steppingstone(trace.betas[::-1], logs)
    return seconds, answer(trace.trace_x[0, burnt:], None, log_evidence)


def time_of_peers(yaml, built, names, reference):
    from benchmarks.peers.with_amici import Amici

    peer = Amici(yaml, built)
    assert list(peer.problem.x_free_ids) == names
    posed = likelihood_of(peer)
    for live in LIVE_POINTS:
        seconds, found, calls = with_nautilus(*posed, live)
        right, words = verdict(found, reference)
        print(f"  nautilus, {live} live: {seconds:.0f} s, {calls:,} calls, {words}", flush=True)
        if right:
            break
    samples = int(500 * seconds / with_pypesto(*posed, 500, reference[0])[0])
    its_seconds, found = with_pypesto(*posed, samples, reference[0])
    right, words = verdict(found, reference)
    print(f"  pyPESTO, {samples:,} samples: {its_seconds:.0f} s, {words}", flush=True)
    return min(seconds, its_seconds if right else np.inf) / 2


def time_of_ours(problem, reference, budget=None):
    """None unless every seed is right."""
    times, answers = zip(*(ours(problem, k, max_simulations=budget) for k in SEEDS), strict=True)
    verdicts, seconds = [verdict(found, reference) for found in answers], np.median(times)
    words = "; ".join(words for _, words in verdicts)
    print(f"  ours, max_simulations = {budget}: {seconds:.2f} s, {words}", flush=True)
    return seconds if all(right for right, _ in verdicts) else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=["Perelson", "Boehm", "Rahman"])
    parser.add_argument("--built", type=Path, default=Path(tempfile.gettempdir(), "amici"))
    parser.add_argument("--only", choices=["ours", "peers"])
    given = parser.parse_args()
    for name in given.names:
        yaml = next(given.folder.glob(f"{name}*/*.yaml"))
        problem, kept = abcdist.Problem.from_file(yaml), given.built / f"{name}.npy"
        if not kept.exists():
            kept.parent.mkdir(exist_ok=True)
            long = [ours(problem, seed, particles=8000)[1] for seed in (101, 102, 103)]
            np.save(kept, np.mean(long, axis=0))
        reference, (model,), theirs = np.load(kept), problem.models.values(), None
        print(f"{name}: log evidence {reference[2, 0]:.2f}", flush=True)
        if given.only != "ours":
            theirs = time_of_peers(yaml, given.built / name, list(model.priors), reference)
            print(f"  the better peer: {theirs:.3g} s", flush=True)
        if given.only != "peers":
            usual = time_of_ours(problem, reference)
            least = next(filter(None, (time_of_ours(problem, reference, b) for b in BUDGETS)), None)
            for how, seconds in {"by default": usual, "on a budget": least}.items():
                if theirs and seconds:
                    print(f"  {theirs / seconds:.0f} times faster {how}", flush=True)


if __name__ == "__main__":
    main()
