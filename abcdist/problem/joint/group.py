"""Factors and constraints that share parameters: how to draw from them, and their mass.

Draws that break a constraint are made again. The share that do not is the mass by which the density
is divided. It is counted once, on fixed quasi-random points, so it is the same in every run.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abcdist.arrays import Array, Flags, Floats
from abcdist.errors import InputError
from abcdist.models.language.expressions.parser import quote
from abcdist.problem.joint.constraints import Constraint
from abcdist.problem.joint.factors import Factor, Known
from abcdist.stats.streams import derive, uniforms

_BATCH = 2**14  # points, which is also how many draws are kept to stand for the marginals
_MOST_IMPOSSIBLE = 0.01  # of the draws. So few are a far tail or an overflow, and are cut off
_LEAST_MASS = 1e-4  # with less, each draw from the prior would take milliseconds
# The count ends at the first of these (points, hits) that it reaches. The mass then has a relative
# error of at most 1 over the root of the hits: 0.5%, and 3% for the rarest.
_ENOUGH = ((0, 40_000), (2**22, 1000))
_HOPELESS = 2**20  # points, by which too small a mass shows
_MOST_VALUES = 2**20  # in one array of attempts


@dataclass(frozen=True)
class Survey:
    mass: float
    draws: Floats  # (parameters, draws)


class Group:
    """``factors`` come after their parents. Arrays have a row for each of ``names``."""

    def __init__(self, factors: Sequence[Factor], constraints: Sequence[Constraint]) -> None:
        self.factors, self.constraints = factors, constraints
        self.names = tuple(name for factor in factors for name in factor.names)

    @property
    def whole(self) -> bool:
        """Whether every draw is sure to be possible."""
        return not self.constraints and not any(factor.parents for factor in self.factors)

    def uncut(self, cube: Floats) -> Floats:
        """Draws that take no notice of the constraints."""
        known: dict[str, Floats] = {}
        with np.errstate(all="ignore"):
            for factor in self.factors:
                own = cube[len(known) : len(known) + len(factor.names)]
                known |= zip(factor.names, factor.transform(own, known), strict=True)
        return np.array(list(known.values()), dtype=float)

    def log_density(self, values: Floats) -> Floats:
        """Before it is divided by the mass."""
        total, rows = np.full(values.shape[1], -np.inf), np.flatnonzero(self.obeys(values))
        if len(rows):
            known = self._known(values.take(rows, axis=1))
            with np.errstate(all="ignore"):
                total[rows] = sum(factor.log_density(known) for factor in self.factors)
        return np.where(np.isfinite(total), total, -np.inf)

    def obeys(self, values: Floats) -> Flags:
        obeys, known = np.asarray(np.isfinite(values).all(axis=0)), self._known(values)
        for constraint in self.constraints:
            obeys &= constraint.holds(known)
        return obeys

    def transform(self, cube: Floats) -> Floats:
        """A draw that fails takes its next attempts from a stream that its own numbers key."""
        values = self.uncut(cube)
        if self.whole:
            return values
        rows = np.flatnonzero(self.log_density(values) == -np.inf)
        keys, made = np.zeros(len(rows), np.uint64), 0
        for bits in cube.take(rows, axis=1).view(np.uint64):
            keys = derive(keys ^ bits, 0)
        while len(rows):
            # The first success counts, so how many attempts share a call makes no difference.
            count = max(1, int(min(1 / self.survey.mass, _MOST_VALUES / len(cube) / len(rows))))
            attempts = derive(keys[:, None], made + np.arange(count)).ravel()
            tried = self.uncut(uniforms(attempts, np.arange(len(cube))[:, None]))
            good = (self.log_density(tried) > -np.inf).reshape(len(rows), count)
            done = np.flatnonzero(found := good.any(axis=1))
            values[:, rows[done]] = tried[:, done * count + good[done].argmax(axis=1)]
            rows, keys, made = rows[~found], keys[~found], made + count
        return values

    @cached_property
    def survey(self) -> Survey:
        """Raises `InputError` if the group is impossible, or nearly so."""
        if self.whole:
            return Survey(1.0, self.uncut(_lattice(len(self.names), 0, _BATCH // 4)))
        kept, points, hits = [], 0, 0
        while not any(points >= least and hits >= enough for least, enough in _ENOUGH):
            values = self.uncut(_lattice(len(self.names), points, _BATCH))
            if not points:
                self._check_arguments(values)
            good = self.log_density(values) > -np.inf
            if hits < _BATCH:
                kept.append(values[:, good])
            points, hits = points + _BATCH, hits + int(good.sum())
            if not self.constraints:
                break
            if points >= _HOPELESS and hits < 0.5 * _LEAST_MASS * points:
                raise self._too_rare(values, hits, points)
        return Survey(hits / points, np.hstack(kept))

    def _known(self, values: Floats) -> Known:
        return dict(zip(self.names, values, strict=True))

    def _check_arguments(self, values: Floats) -> None:
        """Impossible arguments are a mistake, unless a constraint rules them out."""
        known, wanted = self._known(values), np.ones(values.shape[1], dtype=bool)
        for constraint in self.constraints:
            undefined = np.isnan([known[name] for name in constraint.names]).any(axis=0)
            wanted &= constraint.holds(known) | undefined
        for factor in self.factors:
            with np.errstate(all="ignore"):
                impossible = wanted & ~np.isfinite(factor.log_density(known))
            if impossible.sum() > _MOST_IMPOSSIBLE * wanted.sum():
                raise _impossible(factor, known, impossible, impossible.sum() / wanted.sum())
            wanted &= ~impossible

    def _too_rare(self, values: Floats, hits: int, points: int) -> InputError:
        known = self._known(values)
        never = [one for one in self.constraints if not one.holds(known).any()]
        texts = dict.fromkeys(quote(one.text) for one in never[:1] or self.constraints)
        subject = " and ".join(texts) + " together" * (len(texts) > 1)
        if not hits:
            return InputError(
                f"leave nothing of the prior: none of {points:,} draws met {subject}. Check the "
                "directions and the priors' ranges. In place of an equality, compute one "
                "parameter from the others in the model, or give shares a dirichlet prior.",
                "constraints",
            )
        return InputError(
            f"leave too little of the prior to draw from: {hits} of {points:,} draws met "
            f"{subject}, where it takes 1 in {1 / _LEAST_MASS:,.0f}. Narrow the priors, or build "
            'the condition into them, as b = "uniform(a, 10)" does for a < b.',
            "constraints",
        )


def _impossible(factor: Factor, known: Known, impossible: Flags, share: float) -> InputError:
    row, place = int(impossible.argmax()), f"priors.{', '.join(factor.names)}"
    if not factor.parents:
        return InputError(
            f"has no valid value in {share:.0%} of its draws. Check its numbers.", place
        )
    example = ", ".join(f"{name} = {known[name][row]:.3g}" for name in factor.parents)
    return InputError(
        f"is impossible in {share:.0%} of the draws from the prior, as at {example}. It needs "
        f"{factor.needs}. Change the priors that it depends on, or rule such values out under "
        "'constraints'.",
        place,
    )


def _lattice(dimensions: int, first: int, count: int) -> Floats:
    """Richtmyer's points: multiples of the square roots of primes, without their whole parts."""
    primes, candidate = [2], 3
    while len(primes) < dimensions:
        if all(candidate % prime for prime in primes[: math.isqrt(candidate)]):
            primes.append(candidate)
        candidate += 2
    steps = np.array([math.isqrt(prime << 128) % 2**64 for prime in primes], dtype=np.uint64)
    bits: Array = steps[:, None] * np.arange(first + 1, first + count + 1, dtype=np.uint64)
    return ((bits >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52
