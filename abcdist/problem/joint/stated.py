"""A model's ``priors`` and ``constraints``, as a user or an archive states them."""

from __future__ import annotations

import functools
import json
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from abcdist.errors import InputError, within
from abcdist.models.language.expressions.parser import called_name, is_name, parse_call, quote
from abcdist.models.language.expressions.tree import Number, names
from abcdist.problem.joint import earlier, from_scipy
from abcdist.problem.joint.constraints import Constraint, constraint_texts, read_constraint
from abcdist.problem.joint.factors import Conditional, Factor, Held, Joint, Shares, Single
from abcdist.problem.joint.product import JointPrior
from abcdist.problem.joint.scope import Scope
from abcdist.problem.marginals import Opaque, as_distribution, stored_distribution
from abcdist.problem.prior import IndependentPrior, Prior
from abcdist.problem.prior_text import read_prior
from abcdist.stats.distributions import Distribution

log = logging.getLogger("abcdist")


class StatedPrior:
    """``priors`` come from `with_joints_described`. ``single`` makes a distribution of one."""

    def __init__(
        self,
        priors: Mapping[str, Any],
        constraints: object,
        constants: Mapping[str, Any],
        single: Callable[[object], Distribution] = as_distribution,
    ) -> None:
        scope = Scope(_unique_names(priors), constants)
        self._factors: list[Factor] = []
        self._constraints: list[Constraint] = []
        self.descriptions: dict[str, Any] = {}
        for key, given in priors.items():
            with within(f"priors.{key}"):
                entry = _entry(names_in(key, given), given, scope, single)
            self._factors.append(entry.factor)
            self._constraints += entry.constraints
            self.descriptions[key] = entry.description
        with within("constraints"):
            self.constraint_texts = constraint_texts(constraints)
            for text in self.constraint_texts:
                self._constraints += read_constraint(text, scope)
        self.constants = scope.used_constants
        together = [factor.names for factor in self._factors if len(factor.names) > 1]
        # The names that have a use, even if the simulator has none for them.
        self.used = frozenset(scope.used_parameters.union(self.constants, *together))
        singles = {f.names[0]: f.distribution for f in self._factors if isinstance(f, Single)}
        self.prior: Prior = IndependentPrior(singles)
        if self._constraints or len(singles) < len(self._factors):
            self.prior = JointPrior(self._factors, self._constraints)

    def marginals(self) -> dict[str, Distribution]:
        known = {name: self.prior.marginal(k) for k, name in enumerate(self.prior.names)}
        return {name: one or Opaque({}) for name, one in known.items()}

    def holding(self, values: Mapping[str, float]) -> Prior:
        """To draw the other parameters from. A constraint on these alone is only reported."""
        if not values.keys() & set(self.prior.names):
            return self.prior
        settled = [one for one in self._constraints if set(one.names) <= values.keys()]
        known = {name: np.array(value) for name, value in values.items()}
        for text in dict.fromkeys(one.text for one in settled if not one.holds(known)):
            log.warning("These values break the constraint %s.", quote(text))
        open_ones = [one for one in self._constraints if one not in settled]
        return JointPrior([Held(factor, values) for factor in self._factors], open_ones)


def with_runs_read(priors: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """For a problem file, whose paths start at ``folder``."""
    read = {}
    for key, given in priors.items():
        with within(f"priors.{key}"):
            read[key] = earlier.described(given, _split(key), folder) or given
    return read


def with_text_keys(priors: Any) -> Any:
    """In Python a tuple of names may stand for a key with commas."""
    if not isinstance(priors, Mapping):
        return {} if priors is None else priors
    return {
        ", ".join(map(str, key)) if isinstance(key, tuple) else key: given
        for key, given in priors.items()
    }


def with_joints_described(priors: Mapping[str, Any]) -> dict[str, Any]:
    """With earlier runs and multivariate objects as plain data."""
    plain = {}
    for key, given in priors.items():
        with within(f"priors.{key}"):
            joint = from_scipy.described(given) or earlier.described(given, _split(key), Path())
        given = joint or given
        if "," in key and not _is_joint(given) and all(map(is_name, _split(key))):
            log.warning(
                "priors.%s is one parameter with that name, as its prior is of one variable. If "
                "several are meant, give each its own entry.",
                key,
            )
        if (key := ", ".join(_split(key)) if _is_joint(given) else key) in plain:
            raise InputError("is given twice. Keep one.", f"priors.{key}")
        plain[key] = given
    return plain


def names_in(key: str, description: object) -> tuple[str, ...]:
    """Commas part names only under a joint prior: ``"k[1,2]"`` may be one parameter."""
    return _split(key) if _is_joint(description) else (key,)


def parameters_of(priors: Mapping[str, Any]) -> Iterator[str]:
    return (name for key, description in priors.items() for name in names_in(key, description))


def stored_prior(keys: Mapping[str, Any]) -> StatedPrior:
    """That of a model in an archive, as far as it is known without running stored code."""
    parts = keys["priors"], keys.get("constraints"), keys.get("constants", {})
    return _from_json(json.dumps(parts))


@functools.lru_cache(maxsize=32)
def _from_json(text: str) -> StatedPrior:
    """Cached, as a summary asks many times, and the marginals of a joint prior take draws."""
    priors, constraints, constants = json.loads(text)
    return StatedPrior(priors, constraints, constants, stored_distribution)


def _split(key: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in key.split(","))


def _is_joint(description: object) -> bool:
    if isinstance(description, Mapping):
        return "posterior" in description or from_scipy.described(description) is not None
    return isinstance(description, str) and called_name(description) == "dirichlet"


def _unique_names(priors: Mapping[str, Any]) -> dict[str, str]:
    keys: dict[str, str] = {}
    for key, given in priors.items():
        for name in names_in(key, given):
            if _is_joint(given) and not name:
                raise InputError("has an empty name. Remove the spare comma.", f"priors.{key}")
            if name in keys:
                raise InputError(f"gives {name!r} a second prior. Keep one.", f"priors.{key}")
            keys[name] = key
    return keys


@dataclass(frozen=True)
class _Entry:
    factor: Factor
    description: Any
    constraints: tuple[Constraint, ...] = ()  # those of an earlier run


def _entry(
    own: tuple[str, ...], given: Any, scope: Scope, single: Callable[[object], Distribution]
) -> _Entry:
    if _is_joint(given):
        return (
            _Entry(_shares(own, given, scope), given)
            if isinstance(given, str)
            else _joint(own, given)
        )
    if isinstance(given, str):
        written = read_prior(given)
        before = set(names(*written.trees))
        written = replace(
            written,
            arguments=tuple(map(scope.resolved, written.arguments)),
            bounds=tuple(map(scope.resolved, written.bounds)),
        )
        if names(*written.trees):
            written.check_known_arguments()
            return _Entry(Conditional(own, written), given)
        if before & scope.used_constants.keys():
            return _Entry(Single(own, written.distribution()), given)
    distribution = single(given)
    return _Entry(Single(own, distribution), distribution.describe())


def _shares(own: tuple[str, ...], text: str, scope: Scope) -> Shares:
    _, arguments, keywords = parse_call(text)
    if keywords or len(arguments) != len(own) or len(own) < 2:
        raise InputError(
            f"is {quote(text)}, but dirichlet takes one number for each of two or more names, as "
            'in "p, q, r" = "dirichlet(1, 1, 1)".'
        )
    trees = [scope.resolved(tree) for tree in arguments]
    if not all(0 < tree.value < math.inf for tree in trees if isinstance(tree, Number)):
        raise InputError(f"is {quote(text)}, but its arguments must be finite and above 0.")
    return Shares(own, trees)


def _joint(own: tuple[str, ...], description: Mapping[str, Any]) -> _Entry:
    if "posterior" in description:
        from abcdist.stats.distributions.fitted import FittedDensity

        scope = Scope(own, description["constants"])
        kept = [one for text in description["constraints"] for one in read_constraint(text, scope)]
        return _Entry(Joint(own, FittedDensity.stored_in(description)), description, tuple(kept))
    distribution = from_scipy.built(description)
    if (count := len(distribution.ranges)) != len(own):
        raise InputError(
            f"is stats.{description['scipy']} of {count} variables, but names {len(own)}. Give "
            'it a key with a name for each, such as "a, b".'
        )
    return _Entry(Joint(own, distribution), description)
