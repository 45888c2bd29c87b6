"""A model: a simulator, with priors for what is unknown."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.errors import AbcdistError, InputError
from abcdist.models.base import Binding, Cutoff, Runner, Simulated, Simulator, Uses
from abcdist.models.conditions import names_used, read_conditions
from abcdist.models.external.python import Function
from abcdist.models.external.randomness import MOST_TRIALS, where_random
from abcdist.models.measurements import Measurements
from abcdist.models.observation.censoring import censored
from abcdist.problem import checks
from abcdist.problem.joint.stated import StatedPrior, with_joints_described, with_text_keys
from abcdist.problem.petab.defaults import improper_in, with_defaults
from abcdist.problem.prior import Prior
from abcdist.stats.streams import derive

_TRIALS_KEY = 1  # not the run's seed, so that every run of a problem finds the same


class Model:
    """A simulator and the priors of its parameters.

    ``simulator`` is an `ODE`, `Reactions`, `SBML`, `PEtab` or `Command`, or a Python
    ``function(theta, rng)``, for which ``vectorized``, ``timeout``, ``observe`` and ``files``
    apply. A prior is text such as ``"uniform(0, 1)"``, or a frozen ``scipy.stats`` distribution.
    ``constants`` are fixed parameters. ``conditions`` says, by the data's labels, what differs in
    each experiment. The output is the mean of ``average`` runs. ``probability`` is the model's
    prior weight among several.

    A prior's arguments may name other parameters. A key such as ``"p, q"`` takes a joint prior:
    ``"dirichlet(1, 1)"``, a multivariate scipy distribution, or an earlier run's `Result`.
    ``constraints`` such as ``["a < b"]`` cut the prior, which is normalised again.
    """

    def __init__(
        self,
        simulator: Simulator | Callable[..., Any],
        priors: Mapping[Any, Any] | None = None,
        *,
        constraints: Sequence[str] | None = None,
        constants: Mapping[str, Any] | None = None,
        conditions: Mapping[Any, Mapping[str, Any]] | None = None,
        name: str | None = None,
        probability: float = 1.0,
        average: int = 1,
        vectorized: bool = False,
        timeout: float | None = None,
        observe: Mapping[str, str] | None = None,
        files: Sequence[str] = (),
    ) -> None:
        if not isinstance(simulator, Simulator):
            simulator = Function(
                simulator, vectorized=vectorized, timeout=timeout, observe=observe, files=files
            )
        elif observe is not None:
            kind = type(simulator).__name__
            raise InputError(
                f"belongs to the simulator. Write {kind}(..., observe=...).", "observe"
            )
        elif vectorized or files or timeout is not None:
            key = "vectorized" if vectorized else "files" if files else "timeout"
            raise InputError("applies here only to a Python function.", key)
        if name is not None and not (isinstance(name, str) and name):
            raise InputError(f"is {name!r}, but must be some text.", "name")
        self.simulator, self.name = simulator, name
        self.probability = checks.number(probability, "probability")
        self.average = checks.whole(average, "average", most=100_000)
        constants = checks.table(_or_empty(constants), "constants", "{ N = 1000 }")
        priors = checks.table(with_text_keys(priors), "priors", '{ a = "uniform(0, 1)" }')
        self._improper = improper_in(simulator, priors, constants)
        priors, constants, conditions = with_defaults(simulator, priors, constants, conditions)
        self.constants, self._conditions = dict(constants), read_conditions(conditions)
        self._randomness: dict[str, str | None] = {}
        self._state_prior(with_joints_described(priors), constraints)

    def _state_prior(self, priors: Mapping[str, Any], constraints: object) -> None:
        self._stated = StatedPrior(priors, constraints, self.constants)
        self.priors, self.constraints = self._stated.marginals(), self._stated.constraint_texts
        for key in self.priors:
            if key in self.constants:
                raise InputError("also has a prior. Remove one of the two.", f"constants.{key}")
        self._prior.log_mass  # noqa: B018 - an impossible prior is refused now

    @property
    def _prior(self) -> Prior:
        return self._stated.prior

    @property
    def conditions(self) -> dict[str, dict[str, Any]]:
        return {label: condition.written() for label, condition in self._conditions.items()}

    def _uses(self, headers: Collection[str]) -> Uses:
        """The names that it needs from the data."""
        given = {*self.priors, *self.constants}
        set_elsewhere = (name for one in self._conditions.values() for name in one.values)
        own = self.simulator.uses(headers, given.union(set_elsewhere))
        dynamics = own.dynamics | names_used(self._conditions.values())
        return Uses(dynamics - given, own.observe - given)

    def __repr__(self) -> str:
        return f"<Model of {', '.join(self.priors) or 'no parameters'}>"

    def _binding(self, measurements: Measurements, **options: Any) -> Binding:
        prior = self._prior
        integers = frozenset(itertools.compress(prior.names, prior.discrete))
        options = {"where_random": self._where_random, "conditions": self._conditions, **options}
        options["used_by_priors"] = self._stated.used
        return Binding(prior.names, measurements, self.constants, integers, **options)

    def _where_random(self, runner: Runner) -> str | None:
        """Trials from the prior. A run binds its models several times, so the answer is kept."""
        if (key := repr(self.constants)) not in self._randomness:
            trials = self._prior.sample(derive(_TRIALS_KEY, np.arange(MOST_TRIALS)))
            try:
                self._randomness[key] = where_random(runner, self._prior.names, trials)
            except AbcdistError:
                return None  # the run reports that, unless it is only this machine that cannot
        return self._randomness[key]


def _or_empty(given: Any) -> Any:
    return {} if given is None else given


def columns_of(models: Mapping[str, Model]) -> dict[str, Any]:
    """What the readers of data need to know of the models."""
    simulators = [model.simulator for model in models.values()]

    def uses(headers: Collection[str]) -> Uses:
        each = [model._uses(headers) for model in models.values()]
        none: frozenset[str] = frozenset()
        return Uses(none.union(*(u.dynamics for u in each)), none.union(*(u.observe for u in each)))

    labels = dict.fromkeys(label for model in models.values() for label in model._conditions)
    return {
        "needs": {"uses": uses, "conditions": tuple(labels)},
        "produces": lambda column: any(simulator.produces(column) for simulator in simulators),
        "known": tuple(dict.fromkeys(c for one in simulators for c in one.columns() or ())),
    }


def runner_of(model: Model, measurements: Measurements, **options: Any) -> Runner:
    """``options`` are those of `Binding`."""
    runner = model.simulator.bind(model._binding(measurements, **options))
    if model.average > 1 and not runner.deterministic:
        runner = _Mean(runner, model.average)
    return censored(runner, measurements)


class _Mean(Runner):
    """The mean of several runs, which fails if any of them does."""

    def __init__(self, runner: Runner, runs: int) -> None:
        self.runner, self.runs = runner, runs
        self.compiled, self.shares_stream = runner.compiled, runner.shares_stream

    def prepare(self) -> None:
        self.runner.prepare()

    def why_no_likelihood(self, observed: Floats) -> str:
        return "it is a mean of several runs. Remove 'average'."

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        # No cutoff: one run that is far from the data says nothing of the mean.
        each = derive(seeds[:, None], np.arange(self.runs)).ravel()
        runs = self.runner(np.repeat(theta, self.runs, axis=0), each)
        outputs = runs.outputs.reshape(len(theta), self.runs, runs.outputs.shape[1])
        with np.errstate(all="ignore"):
            total = sum((outputs[:, run] for run in range(1, self.runs)), outputs[:, 0])
        return replace(
            runs,
            outputs=total / self.runs,
            outcomes=runs.outcomes.reshape(len(theta), self.runs).max(axis=1),
            messages={
                row // self.runs: text for row, text in reversed(list(runs.messages.items()))
            },
        )
