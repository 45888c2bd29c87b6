"""A prior as the product of its groups."""

from __future__ import annotations

import functools
import graphlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from abcdist.arrays import Flags, Floats
from abcdist.errors import InputError
from abcdist.problem.joint.centring import non_centred
from abcdist.problem.joint.constraints import Constraint
from abcdist.problem.joint.factors import Conditional, Factor, Single
from abcdist.problem.joint.group import Group
from abcdist.problem.marginals import Opaque
from abcdist.problem.prior import Prior
from abcdist.stats.coordinates import Substitute
from abcdist.stats.distributions import Distribution
from abcdist.stats.distributions.multivariate import Range
from abcdist.stats.distributions.sampled import Sampled
from abcdist.stats.simplexes import Simplexes


class JointPrior(Prior):
    def __init__(self, factors: Sequence[Factor], constraints: Sequence[Constraint]) -> None:
        self.names = tuple(name for factor in factors for name in factor.names)
        self.constraints, ordered = tuple(constraints), _after_their_parents(factors)
        self._groups = _grouped(ordered, constraints)
        self.whole = all(group.whole for group in self._groups)
        self._columns = [[self.names.index(name) for name in one.names] for one in self._groups]
        ranges: dict[str, Range] = {}
        for factor in ordered:
            ranges |= zip(factor.names, factor.ranges(ranges), strict=True)
        self.discrete = np.array([ranges[name].discrete for name in self.names])
        self.log_scale = np.array([ranges[name].log_scale for name in self.names])
        self.simplexes = Simplexes(
            tuple(tuple(map(self.names.index, one)) for f in factors for one in f.simplexes)
        )
        self._marginals = {
            name: _marginal(group, name, ranges[name])
            for group in self._groups
            for name in group.names
        }

    @functools.cached_property
    def log_mass(self) -> float:  # type: ignore[override]
        """Raises `InputError` if there is too little."""
        return sum(math.log(group.survey.mass) for group in self._groups if not group.whole)

    def marginal(self, column: int) -> Distribution | None:
        return self._marginals[self.names[column]]

    def transform(self, cube: Floats) -> Floats:
        return self._by_group(Group.transform, cube)

    def uncut(self, cube: Floats) -> Floats:
        return self._by_group(Group.uncut, cube)

    def log_density(self, theta: Floats) -> Floats:
        total = np.zeros(len(theta)) - self.log_mass
        for group, columns in zip(self._groups, self._columns, strict=True):
            total += group.log_density(np.ascontiguousarray(theta.T[columns]))
        return total

    def allows(self, theta: Floats) -> Flags:
        allowed = np.ones(len(theta), dtype=bool)
        for group, columns in zip(self._groups, self._columns, strict=True):
            values = np.ascontiguousarray(theta.T[columns])
            if _is_opaque(group):
                allowed &= group.obeys(values)
            elif not group.whole:
                allowed &= group.log_density(values) > -np.inf
        return allowed

    def admits(self, cube: Floats) -> Flags:
        return self.allows(self.uncut(cube))

    def substitutes(self, theta: Floats) -> list[Substitute]:
        factors = [f for group in self._groups for f in group.factors if isinstance(f, Conditional)]
        candidates = filter(None, (non_centred(factor, self.names) for factor in factors))
        return list(filter(None, (one.fitted(theta) for one in candidates)))

    def related(self) -> Flags:
        related = np.zeros((len(self), len(self)), dtype=bool)
        for columns in self._columns:
            related[np.ix_(columns, columns)] = True
        return related

    def margins(self, theta: Floats) -> list[tuple[str, Floats]]:
        known = dict(zip(self.names, theta.T, strict=True))
        slacks = [(one.text, one.slack(known)) for one in self.constraints]
        return [(text, slack) for text, slack in slacks if slack is not None]

    def quartiles(self) -> Floats:
        marginals = [one for one in map(self.marginal, range(len(self))) if one is not None]
        quartiles = np.column_stack([one.quantile(np.array([0.25, 0.75])) for one in marginals])
        # A ratio is low where the share that divides it is high.
        quartiles[:, self.simplexes.lasts] = quartiles[::-1, self.simplexes.lasts]
        return quartiles

    def _by_group(self, method: Callable[[Group, Floats], Floats], cube: Floats) -> Floats:
        theta = np.empty(cube.shape)
        for group, columns in zip(self._groups, self._columns, strict=True):
            theta[:, columns] = method(group, np.ascontiguousarray(cube.T[columns])).T
        return theta


def _after_their_parents(factors: Sequence[Factor]) -> list[Factor]:
    owners = {name: factor for factor in factors for name in factor.names}
    parents = {factor: [owners[name] for name in factor.parents] for factor in factors}
    try:
        return list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        circle = [", ".join(factor.names) for factor in reversed(error.args[1])]
        raise InputError(
            f"depends on itself: {' uses '.join(circle)}. Give one of them a prior that does not, "
            "and state the relation under 'constraints'.",
            f"priors.{circle[0]}",
        ) from None


def _grouped(factors: Sequence[Factor], constraints: Sequence[Constraint]) -> list[Group]:
    ties = [{*factor.names, *factor.parents} for factor in factors]
    sets: list[set[str]] = []
    for tie in ties + [set(constraint.names) for constraint in constraints]:
        sets = [one for one in sets if not one & tie] + [tie.union(*(s for s in sets if s & tie))]
    return [
        Group(
            [factor for factor in factors if factor.names[0] in names],
            [constraint for constraint in constraints if constraint.names[0] in names],
        )
        for names in sets
    ]


def _is_opaque(group: Group) -> bool:
    return any(isinstance(getattr(one, "distribution", None), Opaque) for one in group.factors)


def _marginal(group: Group, name: str, range: Range) -> Distribution | None:
    if _is_opaque(group):
        return None
    own = next(factor for factor in group.factors if name in factor.names)
    if isinstance(own, Single) and not group.constraints:
        return own.distribution
    return Sampled(range, functools.partial(_draws_of, group, name))


def _draws_of(group: Group, name: str) -> Floats:
    return group.survey.draws[group.names.index(name)]
