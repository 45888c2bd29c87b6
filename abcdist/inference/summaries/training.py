"""Train the network by Adam, and keep the weights that did best on held-out cases."""

from __future__ import annotations

import math

import numpy as np

from abcdist.arrays import Floats
from abcdist.inference.summaries.network import Body, Cases, Head, Weights

_BATCH = 256
_RATE = 6e-3
_DECAY = 50.0  # over the number of cases: the fewer, the more the hidden layers are held back
_EPOCHS = 60
_CHECKS, _PATIENCE = 20, 5
_MOST_HELD_OUT = 3000


def trained(
    start: Weights, cases: Cases, most_steps: int, generator: np.random.Generator
) -> Weights:
    order = generator.permutation(len(cases))
    held = min(len(cases) // 6, _MOST_HELD_OUT)
    held_out, pool = cases.where(order[:held]), order[held:]
    between = math.ceil(min(most_steps, max(_EPOCHS * len(pool) / _BATCH, 200)) / _CHECKS)
    optimiser = _Adam(start, decay=_DECAY / len(pool), steps=between * _CHECKS)
    best, best_score, setbacks = start, _score(start, held_out), 0
    for _ in range(_CHECKS):
        rows = np.resize(generator.permutation(pool), (between, _BATCH))
        for batch in map(cases.where, rows):
            body = Body(optimiser.weights, batch.inputs)
            scores, gradients = Head(optimiser.weights, body.summaries, batch).gradients()
            optimiser.step({**gradients, **body.gradients(scores)})
        candidate = optimiser.average()
        if (score := _score(candidate, held_out)) > best_score:
            best, best_score, setbacks = candidate, score, 0
        elif (setbacks := setbacks + 1) == _PATIENCE:
            break
    return best


def _score(weights: Weights, cases: Cases) -> float:
    """The mean log likelihood, with a floor so that one wild case cannot decide."""
    terms = Head(weights, Body(weights, cases.inputs).summaries, cases).log_likelihoods
    return float(np.maximum(terms, np.median(terms) - 30).mean())


class _Adam:
    """Climbs, with a rate that falls to 0. ``weights`` are views of one flat array."""

    def __init__(self, start: Weights, *, decay: float, steps: int) -> None:
        self._start, self._steps, self._taken = start, steps, 0
        self._flat = self._joined(start)
        self._mean, self._square, self._total = (np.zeros_like(self._flat) for _ in range(3))
        self._summed, self._usual_size = 0, math.inf
        hidden = ("first", "second", "third")
        self._decay = decay * self._joined(
            {name: np.full(array.shape, float(name in hidden)) for name, array in start.items()}
        )
        self.weights = self._split(self._flat)

    def step(self, gradients: Weights) -> None:
        gradient = self._joined(gradients)
        size = math.sqrt((gradient * gradient).sum())
        if not 0 < size < math.inf:
            return
        # One wild case must not throw away what was learned.
        allowed = min(size, 2 * self._usual_size)
        self._usual_size = 0.9 * min(self._usual_size, 10 * size) + 0.1 * allowed
        gradient *= allowed / size
        self._taken += 1
        self._mean += 0.1 * (gradient - self._mean)
        self._square += max(0.01, 1 / self._taken) * (gradient * gradient - self._square)
        rate = _RATE * min(self._taken / 20, 1.0, 2 * (1 - self._taken / self._steps))
        direction = self._mean / (np.sqrt(self._square) + 1e-8)
        self._flat += rate * (direction - self._decay * self._flat)
        self._total += self._flat
        self._summed += 1

    def average(self) -> Weights:
        """Of the steps since the last call, which is steadier than the last of them."""
        mean = self._total / self._summed if self._summed else self._flat.copy()
        self._total, self._summed = np.zeros_like(mean), 0
        return self._split(mean)

    def _joined(self, arrays: Weights) -> Floats:
        return np.concatenate([arrays[name].ravel() for name in self._start])

    def _split(self, flat: Floats) -> Weights:
        parts = np.split(flat, np.cumsum([array.size for array in self._start.values()])[:-1])
        pairs = zip(self._start.items(), parts, strict=True)
        return {name: part.reshape(array.shape) for (name, array), part in pairs}
