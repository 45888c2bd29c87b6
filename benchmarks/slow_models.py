"""The simulators of `slow`, apart from it, so that their processes need not import dask."""

import time

from benchmarks.peers import uneven


def noted(log, model, theta, rng):
    """Sleep as long as the model says, and note in a file when that began."""
    began, (seconds, outputs) = time.time(), model(theta["mu"], rng)
    time.sleep(seconds)
    with open(log, "a") as file:
        file.write(f"{began} {seconds}\n")
    return outputs


def one_to_four(mu, rng):
    return rng.uniform(1, 4), {"y": uneven.output(mu, rng)}


def one_to_four_without_noise(mu, rng):
    return rng.uniform(1, 4), {"x": mu}


def lognormal(median, mu, rng):
    return uneven.duration(median, rng), {"y": uneven.output(mu, rng)}


def two_modes(mu, rng):
    return (0.5 if mu > 0 else 0.05) * rng.lognormal(0, 0.5), {"y": rng.normal(mu**2, 0.3)}
