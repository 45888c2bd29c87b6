"""A problem with its settings, ready to simulate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Floats, Integers
from abcdist.errors import InputError, within
from abcdist.models.base import Runner
from abcdist.models.external.function_runner import FunctionRunner, gathering
from abcdist.problem import checks
from abcdist.problem.model import runner_of
from abcdist.problem.prior import Prior
from abcdist.problem.problem import Problem
from abcdist.problem.settings import Settings


@dataclass(frozen=True)
class BoundModel:
    index: int
    name: str
    prior: Prior
    columns: Integers  # where its parameters stand among those of all models
    runner: Runner
    functions: tuple[FunctionRunner, ...] = ()  # the user's, inside the runner


class BoundProblem:
    """``isolate`` runs the user's Python in child processes. Populations before
    ``first_valid_population`` came from a simulator that has since been changed."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        *,
        isolate: bool = False,
        first_valid_population: int = 1,
    ) -> None:
        for name, model in problem.models.items():
            if model._improper:
                raise InputError(
                    f"estimates {', '.join(model._improper)} without a prior or finite bounds "
                    "(above 0, on a log scale), so there is no posterior. Give either.",
                    f"models.{name}",
                )
        self.source, self.settings, self.data = problem, settings, problem.measurements
        self.first_valid_population = first_valid_population
        self.data_size = self.data.size
        priors = [model._prior for model in problem.models.values()]
        self.parameters = tuple(dict.fromkeys(name for prior in priors for name in prior.names))
        weights = np.array([model.probability for model in problem.models.values()])
        self.probabilities = weights / weights.sum()
        options = {"isolate": isolate, "stop_on_error": settings.on_error == "stop"}
        models = []
        for index, (name, model) in enumerate(problem.models.items()):
            columns = np.array([self.parameters.index(k) for k in priors[index].names], np.int64)
            with gathering() as functions:
                runner = runner_of(model, self.data, **options)
            models.append(BoundModel(index, name, priors[index], columns, runner, tuple(functions)))
        self.models = tuple(models)
        self.compiled = all(model.runner.compiled for model in self.models)
        self.shares_stream = any(model.runner.shares_stream for model in self.models)
        with within("inference"):
            if isinstance(settings.kernel_width, Mapping):
                checks.known_keys(settings.kernel_width, self.parameters, "kernel_width")
            if len(self.models) == 1 and not self.parameters:
                raise InputError("has nothing to fit. Give the model 'priors' for its unknowns.")

    def prepare(self) -> None:
        for model in self.models:
            model.runner.prepare()

    def in_all_columns(self, model: BoundModel, theta: Floats) -> Floats:
        """One model's parameters, with NaN for those that only other models have."""
        if len(self.models) == 1:
            return theta
        parameters = np.full((len(theta), len(self.parameters)), np.nan)
        parameters[:, model.columns] = theta
        return parameters
