"""A problem: one or more models, and the data that they are to explain."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

from abcdist.errors import InputError, within
from abcdist.models.measurements import Measurements, Rectangle
from abcdist.problem.accuracy import warn_of_mistakes
from abcdist.problem.file import ProblemFile, assigned
from abcdist.problem.model import Model, columns_of, runner_of
from abcdist.problem.petab.defaults import PETAB_SETTINGS, own_data, statement_in
from abcdist.problem.point import Values, log_likelihood_at, model_named, nominal_values, values_for
from abcdist.problem.study import check_labels
from abcdist.problem.tables import as_data
from abcdist.problem.unused import refuse_unused_priors


class Problem:
    """``models`` is a `Model`; or several, as a list or by name, for model selection.

    ``observed`` is a number, an array, a mapping by column, a pandas table or a file's path.
    ``times`` gives an array's times, and ``reading`` takes the other keys of ``[data]``. A
    `PEtab` model brings its own data.
    """

    def __init__(
        self,
        models: Model | Sequence[Model] | Mapping[str, Model],
        observed: Any = None,
        *,
        times: Any = None,
        **reading: Any,
    ) -> None:
        named = _by_name(models)
        own = own_data({name: model.simulator for name, model in named.items()})
        if own is not None and not (
            observed is None or (isinstance(observed, Measurements) and own.same_as(observed))
        ):
            raise InputError(
                "cannot be given for PEtab, which has its own measurements.", "observed"
            )
        observed = observed if own is None else own
        measurements = as_data(observed, times=times, **columns_of(named), **reading)
        for name, model in named.items():
            with within(f"models.{name}"):
                check_labels(model, measurements)
        warn_of_mistakes(named, measurements)
        self._assemble(named, measurements)
        refuse_unused_priors(named)

    def _assemble(self, models: dict[str, Model], measurements: Measurements) -> None:
        self.models, self.measurements = models, measurements
        # From a problem file, or what PEtab implies. `run` may override them.
        is_petab = any(statement_in(model.simulator) for model in models.values())
        self._settings: Mapping[str, Any] = PETAB_SETTINGS if is_petab else {}
        self._file = ""
        self._assignments: tuple[str, ...] = ()  # those made in that file's data and models
        for name, model in self.models.items():
            with within(f"models.{name}"):
                runner_of(model, self.measurements)

    @property
    def data(self) -> Rectangle:
        """The observed ``values`` as an array, with its ``times`` and ``columns``."""
        return self.measurements.rectangle

    def log_likelihood(self, at: Values | None = None, *, model: str | None = None) -> float:
        """The log density of the data, for a model that states its noise in ``observe``.

        ``at`` has a value for every parameter, and may change constants. It is a mapping, or the
        path of a table of names and values. ``model`` is needed if there are several. PEtab's
        nominal values stand in for any that are left out.
        """
        chosen = self.models[model_named(model, self.models, "model")]
        values = nominal_values(chosen) | values_for(chosen, {} if at is None else at, "at")
        return log_likelihood_at(chosen, self.measurements, values, "at")

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Problem:
        """Read a problem file, whose ``[inference]`` gives `run` its defaults; or PEtab's YAML."""
        return read_problem(path)

    def __repr__(self) -> str:
        return f"<Problem of {', '.join(self.models)}, data of shape {self.data.shape}>"


def read_problem(path: str | os.PathLike[str], assignments: Sequence[str] = ()) -> Problem:
    """``assignments`` are the command line's ``--set`` flags."""
    file = ProblemFile(path, assignments)
    models = file.models()
    with within(file=file.name):
        problem = Problem(models, file.data(models))
    problem._settings, problem._file = file.settings(), file.name
    problem._assignments = tuple(one for one in assignments if "inference" not in assigned([one]))
    return problem


def restored_problem(models: Mapping[str, Model], measurements: Measurements) -> Problem:
    """A problem from an archive. Its warnings were given when it was first stated."""
    problem = Problem.__new__(Problem)
    problem._assemble(dict(models), measurements)
    return problem


def _by_name(given: Any) -> dict[str, Model]:
    listed = [given] if isinstance(given, Model) else given
    values = listed.values() if isinstance(listed, Mapping) else listed
    if not isinstance(listed, Mapping | list | tuple) or not all(
        isinstance(model, Model) for model in values
    ):
        raise InputError(
            "must be a Model, or a list or dict of them. Wrap a simulator in "
            "abcdist.Model(simulator, priors={...}).",
            "models",
        )
    if not listed:
        raise InputError("is empty. Give at least one model.", "models")
    if isinstance(listed, Mapping):
        return {str(name): model for name, model in listed.items()}
    models: dict[str, Model] = {}
    for position, model in enumerate(listed, 1):
        name = model.name or ("model" if len(listed) == 1 else f"model_{position}")
        if name in models:
            raise InputError(f"has two models named {name!r}. Rename one.", "models")
        models[name] = model
    return models
