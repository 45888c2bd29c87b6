"""The problem with lognormal run times, as both sides state it."""

PRIOR, OBSERVED, NOISE = (-10, 10), 1.0, 0.1
PARTICLES, TARGET = 100, 0.1


def output(mu, rng):
    return rng.normal(mu, NOISE)


def duration(median, rng):
    return median * rng.lognormal(0, 1.5)


def facts(values, weights):
    """By symmetry, the posterior's mean is the observation at every tolerance."""
    return {"ess": float(1 / (weights @ weights)), "error": float(weights @ values - OBSERVED)}
