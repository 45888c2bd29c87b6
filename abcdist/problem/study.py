"""Whether a model's ``conditions`` and the data's experiments fit each other."""

from __future__ import annotations

from collections.abc import Iterator

from abcdist.errors import InputError, suggest
from abcdist.models.conditions import names_used
from abcdist.models.experiments import labels_like
from abcdist.models.language.dynamics import Dynamics
from abcdist.models.measurements import Measurements
from abcdist.problem.model import Model
from abcdist.problem.tables.table import listed


def check_labels(model: Model, data: Measurements) -> None:
    """A label needs no entry, and an entry no data. But both at once are probably one slip."""
    if not (conditions := model._conditions):
        return
    if data.study is None or not any(data.study.conditions):
        header = data.keys.groups[0] if data.keys.groups else "group"
        raise InputError(
            "needs data whose rows name their condition. Say which column holds the labels, as in "
            f"condition = {header!r} in [data].",
            "conditions",
        )
    found = {label: labels_like(label, conditions) for label in data.study.conditions}
    needed = {key for keys in found.values() for key in keys}
    needed |= {str(condition.equilibrate) for condition in conditions.values()}
    spare, bare = [k for k in conditions if k not in needed], [x for x in found if not found[x]]
    if spare and bare:
        raise InputError(
            f"has no data, while the data's {listed(bare)} in column {data.study.column!r} has no "
            f"entry. {suggest(spare[0], bare)} If both are meant, give each of the data's labels "
            "an entry, which may be empty.",
            f"conditions.{spare[0]}",
        )


def doubts(model: Model, data: Measurements) -> Iterator[str]:
    """Sentences on what is allowed, but may not be meant. Each continues the model's place."""
    conditions = model._conditions
    for one in conditions.values():
        before = conditions[one.equilibrate].values if one.equilibrate else {}
        defaults = {*model.priors, *model.constants, *(data.study.inputs if data.study else ())}
        if lost := [name for name in before if name in defaults and name not in one.values]:
            yield (
                f"{one.place} does not set {listed(lost)}, which {one.equilibrate!r} does. From "
                "the start on, each has its default again. Set it here to say what you mean."
            )
    if (study := data.study) is None:
        return
    bare = [label for label in study.conditions if label and not labels_like(label, conditions)]
    is_told_apart = model.simulator.columns() is None  # a function gets the label itself
    if len(bare) > 1 and not is_told_apart and (conditions or not study.inputs):
        yield (
            f"conditions has no entry for {listed(bare)}, so the model is the same in those. Give "
            "each an entry, which may be empty, or correct the labels."
        )
    if isinstance(simulator := model.simulator, Dynamics):
        used = names_used(conditions.values()).union(simulator._vocabulary().used)
        for name in study.declared:
            if name in model.priors or not (name in used or simulator._held_as(name)):
                yield f"inputs: the model does not use the data's input {name!r}."
    yield from _forcing(data, study.inputs)


def _forcing(data: Measurements, inputs: tuple[str, ...]) -> Iterator[str]:
    if data.times is None or not inputs or len(data.experiments) < 3:
        return
    times = [set(own.tolist()) for own in data.experiment_times()]
    if 2 * sum(len(own) == 1 for own in times) > len(times) <= len(set().union(*times)):
        yield (
            f"inputs: {listed(inputs)} changes from one time to the next. Each of its "
            "values is an experiment of its own, in which it is constant from the start. If it "
            "drives one experiment, write it as a formula of t, or with events."
        )
