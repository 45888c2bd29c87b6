"""A mixture of Student's t distributions that is fitted to particles.

It shapes the moves, and is where the last SMC samplers start from. Its tails are heavier than a
Gaussian's, so a posterior that is a little wider than the fit does not lead to huge weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from abcdist.arrays import Flags, Floats, Integers, Seeds
from abcdist.inference.proposals.compiled.calls import prepare_fits
from abcdist.inference.proposals.mixture import Components, fit_clusters
from abcdist.inference.samplers.moves.logits import to_logits, worth_logits
from abcdist.inference.samplers.moves.posterior import Space
from abcdist.inference.samplers.moves.scripts import State
from abcdist.jit.function import CompiledFunction, aligned

# Degrees of freedom, beyond the dimension. A fixed number would, in many dimensions, put most
# draws at radii where a Gaussian has none.
_EXTRA_FREEDOM = 6
FRESH = math.inf  # the size of a step that forgets its start
_WIDTH = 16
_DENSITY, _STEPS = (
    CompiledFunction(f"{__package__}.compiled.templates:{name}", "", _WIDTH)
    for name in ("density", "steps")
)
STORED = ("masses", "means", "factors", "logit", "bounds")
# Points to fit to. More justify more components, which only pays where moves are slow to mix.
_MOST_FITTED, _MOST_IN_DETAIL = 4000, 16_000


@dataclass(frozen=True)
class Reference:
    components: Components  # whose masses sum to 1
    logit: Flags  # (components, dimensions): the coordinates in which a component takes the logit
    bounds: Floats

    @classmethod
    def fitted(
        cls, space: Space, points: Floats, weights: Floats | None = None, *, detailed: bool = False
    ) -> Reference:
        weights = np.ones(len(points)) if weights is None else weights
        rows = np.flatnonzero(weights > 1e-6 * weights.mean())
        most = max(_MOST_IN_DETAIL if detailed else _MOST_FITTED, 200 * points.shape[1])
        rows = rows[:: math.ceil(len(rows) / most)]
        points, weights = points[rows], weights[rows] / weights[rows].sum()
        flags = worth_logits(points, weights, bounds := space.bounds)
        points = to_logits(points, flags, bounds)
        components = fit_clusters(points, weights, space.resolution(points))
        return cls(components, np.tile(flags, (len(components.masses), 1)), bounds)

    @classmethod
    def stored_in(cls, state: State) -> Reference:
        masses, means, factors, logit, bounds = (state[name] for name in STORED)
        return cls(Components(masses, means, factors), logit.astype(bool), bounds)

    def stored(self) -> State:
        arrays = *vars(self.components).values(), self.logit.astype(np.int8), self.bounds
        return dict(zip(STORED, arrays, strict=True))

    def subset(self, kept: Integers, masses: Floats) -> Reference:
        parts = self.components
        parts = Components(masses, parts.means[kept], parts.factors[kept])
        return Reference(parts, self.logit[kept], self.bounds)

    @property
    def dimensions(self) -> int:
        return self.components.means.shape[1]

    @property
    def freedom(self) -> int:
        return self.dimensions + _EXTRA_FREEDOM

    def log_density(self, points: Floats) -> Floats:
        return self._density(points, np.empty(0))

    def shares(self, points: Floats) -> Floats:
        """The chance that each component made each point, as (components, points)."""
        self._density(points, shares := np.empty((len(points), len(self.components.masses))))
        return shares.T

    def draw(self, keys: Seeds) -> Floats:
        return self.step(np.zeros((len(keys), self.dimensions)), np.full(len(keys), FRESH), keys)

    def step(self, points: Floats, sizes: Floats, keys: Seeds) -> Floats:
        """A step that is reversible for this mixture. The size `FRESH` gives a new draw.

        Draw the component and the scale that made the point, given the point. Then take a
        preconditioned Crank-Nicolson step (Cotter, Roberts, Stuart and White 2013) of this size,
        from 0 to 1, within that Gaussian.
        """
        moved = np.empty(points.shape)
        self._call(_STEPS, points, sizes=sizes, keys=keys, out=moved)
        return moved

    def _density(self, points: Floats, shares: Floats) -> Floats:
        logs = np.empty(len(points))
        self._call(_DENSITY, points, out=logs, shared=shares.size, shares=shares)
        return logs

    def _call(self, function: CompiledFunction, points: Floats, **own: Any) -> None:
        workspace = aligned(_WIDTH * (4 * self.dimensions + 2 * len(self.components.masses)))
        points = np.ascontiguousarray(points, dtype=float)
        function(points=points, count=len(points), workspace=workspace, **self._arguments, **own)

    @cached_property
    def _arguments(self) -> dict[str, Any]:
        parts = self.components
        arrays = {
            "log_masses": np.log(parts.masses),
            "offsets": self._offsets(),
            "means": parts.means,
            "factors": parts.factors,
            "logit": np.vstack([self.logit, self.logit.any(axis=0)]).astype(np.int64),
            "bounds": self.bounds,
        }
        counts = {"dimensions": self.dimensions, "components": len(parts.masses)}
        arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
        return {**arrays, **counts, "freedom": self.freedom}

    def _offsets(self) -> Floats:
        parts, freedom, size = self.components, self.freedom, self.dimensions
        constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
        constant += freedom / 2 * math.log(freedom) - size / 2 * math.log(math.pi)
        log_sds = np.log(np.einsum("cii->ci", parts.factors)).sum(axis=1)
        return np.log(parts.masses) - log_sds + constant


def mixed(parts: list[Reference], shares: Floats) -> Reference:
    scaled = [part.components.scaled(mass=m) for part, m in zip(parts, shares, strict=True)]
    logit = np.concatenate([part.logit for part in parts])
    return Reference(sum(scaled[1:], scaled[0]), logit, parts[0].bounds)


def prepare_references() -> None:
    prepare_fits()
    _DENSITY.prepare()
    _STEPS.prepare()
