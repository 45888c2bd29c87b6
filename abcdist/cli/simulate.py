"""``abcdist simulate``: run a model alone, to see what it does."""

from __future__ import annotations

import argparse
import contextlib
import logging
import math
import secrets
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from abcdist.cli import options
from abcdist.errors import AbcdistError, InputError, within

if TYPE_CHECKING:
    from abcdist.arrays import Floats
    from abcdist.models.measurements import Measurements
    from abcdist.problem.file import ProblemFile
    from abcdist.problem.model import Model

log = logging.getLogger("abcdist")

_BATCH_RUNS, _BATCH_VALUES = 1000, 10**6  # rows appear as they are made, in bounded memory
_NOT_FINITE_HINT = (
    " Look for a state that explodes, a division by 0, or a logarithm or fractional power of a "
    "state that reaches 0: write max(x, 0)^n for x^n."
)


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "simulate",
        help="run a model alone, and print its output as CSV",
        description="Simulate a model and print CSV: run, t and the observed quantities. "
        "Parameters that --at leaves out are drawn from their priors, for each run. For PEtab it "
        "prints the simulation table as TSV, at the nominal values.",
    )
    parser.add_argument("problem", metavar="PROBLEM", help="the problem file, or PEtab's YAML")
    parser.add_argument("--model", metavar="NAME", help="which model, if there are several")
    parser.add_argument(
        "--at",
        action="append",
        default=[],
        metavar="a=1,b=1",
        help="values of parameters, or @FILE for a table of names and values; may be repeated",
    )
    parser.add_argument(
        "--log-likelihood",
        action="store_true",
        help="print one number: the log density of the data, with every parameter given by --at",
    )
    parser.add_argument(
        "--times", metavar="START:STOP:COUNT", help="evenly spaced times (default: the data's)"
    )
    parser.add_argument("--runs", type=int, default=1, metavar="N", help="how many (default: 1)")
    parser.add_argument("--seed", type=int, metavar="S", help="(default: the file's, or a new one)")
    parser.add_argument(
        "--summary", action="store_true", help="print what the file's summary makes of each run"
    )
    parser.add_argument("--code", action="store_true", help="print the generated code, and stop")
    options.add_set(parser, "models.sir.solver=stiff")
    parser.set_defaults(handler=_simulate)


def _simulate(arguments: argparse.Namespace) -> int:
    output = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # what a user's function prints is no CSV
        write = _write_log_likelihood if arguments.log_likelihood else _write_runs
        return write(arguments, output)


def _write_log_likelihood(arguments: argparse.Namespace, output: TextIO) -> int:
    import numpy as np

    from abcdist.problem.accuracy import warn_of_atol
    from abcdist.problem.point import log_likelihood_at, model_named, nominal_values, with_constants
    from abcdist.problem.problem import read_problem

    others = {"--times": arguments.times, "--runs": arguments.runs != 1, "--code": arguments.code}
    for flag, given in others.items():
        if given:
            raise InputError("does not go with --log-likelihood. Leave one of them out.", flag)
    problem = read_problem(arguments.problem, arguments.set)
    name = model_named(arguments.model, problem.models, "--model")
    model, data = problem.models[name], problem.measurements
    fixed = nominal_values(model) | _fixed_values(arguments.at, model)
    print(repr(log_likelihood_at(model, data, fixed, "--at")), file=output)
    theta = np.array([[fixed[parameter] for parameter in model.priors]], dtype=float)
    warn_of_atol(name, with_constants(model, fixed), data, theta)
    return 0


def _write_runs(arguments: argparse.Namespace, output: TextIO) -> int:
    import numpy as np

    from abcdist.cli.printing import RunWriter, SimulationTableWriter
    from abcdist.models.base import Outcome
    from abcdist.problem import checks
    from abcdist.problem.accuracy import warn_of_atol, warn_of_mistakes
    from abcdist.problem.file import ProblemFile
    from abcdist.problem.model import runner_of
    from abcdist.problem.petab.defaults import statement_in
    from abcdist.problem.point import model_named, nominal_values, with_constants
    from abcdist.stats.streams import SIMULATOR, derive, key_of

    file = ProblemFile(arguments.problem, arguments.set)
    models = file.models()
    name = model_named(arguments.model, models, "--model")
    runs = checks.whole(arguments.runs, "--runs", most=10**8)
    seed = file.tables["inference"].get("seed") if arguments.seed is None else arguments.seed
    key = key_of(secrets.randbits(31) if seed is None else checks.whole(seed, "--seed", least=0))
    fixed = nominal_values(models[name]) | _fixed_values(arguments.at, models[name])
    model = models[name] = with_constants(models[name], fixed)
    parameters = model._stated.holding(fixed).sample
    if (petab := statement_in(model.simulator)) and not arguments.code:
        model.simulator = model.simulator.without_noise()  # type: ignore[attr-defined]

    if arguments.summary:
        model, wanted = _summarised(arguments, name, fixed)
    else:
        wanted = _wanted(file, models, name, arguments.times, parameters(derive(key, 0))[0])
    warn_of_mistakes(models, wanted if arguments.times is None else None)
    with within(file=file.name), within(f"models.{name}"):
        if arguments.code:
            if not hasattr(model.simulator, "source"):
                raise InputError("is not compiled, so it has no generated code.")
            print(model.simulator.source(model._binding(wanted)), file=output)
            return 0
        runner = runner_of(model, wanted)
    if drawn := [parameter for parameter in model.priors if parameter not in fixed]:
        log.info("Drawing %s from the prior. Use --at to choose values.", ", ".join(drawn))
    table = RunWriter(wanted, tuple(model.priors), output)
    if petab and not (arguments.times or arguments.summary):
        table = SimulationTableWriter(petab, tuple(model.priors), output)
    step = max(1, min(_BATCH_RUNS, _BATCH_VALUES // wanted.size))
    for first in range(0, runs, step):
        keys = derive(key, np.arange(first, min(runs, first + step)))
        theta = parameters(keys)
        table.add(first, theta, runner(theta, derive(keys, SIMULATOR)))
        if not first:
            warn_of_atol(name, model, wanted, theta)
    if table.failed == runs:
        hint = (
            _NOT_FINITE_HINT
            if runner.compiled and table.first_outcome == Outcome.NOT_FINITE
            else ""
        )
        raise AbcdistError(f"The simulation {table.first_failure}{hint}")
    if table.failed:
        log.warning("%d runs failed, and are left empty. One %s", table.failed, table.first_failure)
    return 0


def _summarised(
    arguments: argparse.Namespace, name: str, fixed: dict[str, float]
) -> tuple[Model, Measurements]:
    from abcdist.problem.point import with_constants
    from abcdist.problem.problem import read_problem
    from abcdist.problem.summary import summarised

    problem = read_problem(arguments.problem, arguments.set)
    if arguments.times or not callable(summary := problem._settings.get("summary")):
        raise InputError("needs a summary under [inference], and no --times.", "--summary")
    problem = summarised(problem, summary)
    return with_constants(problem.models[name], fixed), problem.measurements


def _fixed_values(flags: list[str], model: Model) -> dict[str, float]:
    """Values for parameters and constants. A later flag overrides an earlier one."""
    from abcdist.models.files import locate
    from abcdist.problem.point import values_for

    values: dict[str, float] = {}
    for flag in flags:
        given = locate(Path(), flag[1:]) if flag.startswith("@") else _listed_values(flag)
        values |= values_for(model, given, "--at")
    return values


def _listed_values(text: str) -> dict[str, float]:
    values: dict[str, float] = {}
    for item in filter(str.strip, text.split(",")):
        name, _, written = (part.strip() for part in item.partition("="))
        try:
            values[name] = int(written) if written.isdigit() else float(written)
            finite = math.isfinite(values[name])
        except (ValueError, OverflowError):
            finite = False
        if not finite:
            raise InputError(f"has {item!r}, but should be like a=1,b=0.5, or @FILE.", "--at")
    return values


def _wanted(
    file: ProblemFile, models: dict[str, Model], name: str, times: str | None, theta: Floats
) -> Measurements:
    from dataclasses import replace

    from abcdist.analysis.wanted import wanted_for
    from abcdist.models.base import Uses
    from abcdist.models.measurements import Measurements

    model: Any = models[name]
    columns = model.simulator.columns()
    if columns == ():
        raise InputError(
            "has no species, and nothing that a rule or an event changes, so it reports nothing. "
            'Say what to report, as in observe = { y = "k*t" }.',
            f"models.{name}",
            file.name,
        )
    needs_data = model.conditions or model._uses(()) != Uses()
    if file.has_data and (times is None or needs_data or file.states_experiments):
        data = file.data(models)
        if times is None:
            return replace(data, limits=None)
        if columns is not None or data.study:
            return wanted_for(data, _times(times), columns, None, None, None)
    if columns is not None and times is not None:
        plain = Measurements.on_grid(_times(times), columns)
        labels = list(model.conditions)
        return wanted_for(plain, None, None, labels, None, labels) if labels else plain
    if columns is not None:
        raise InputError("is needed, as the file has no [data]. Try --times 0:10:101.", "--times")
    if not hasattr(model.simulator, "discover_measurements"):
        raise InputError("has a model that needs [data] for its output's shape.", file=file.name)
    drawn = zip(model.priors, theta.tolist(), model._prior.discrete, strict=True)
    values = {key: int(value) if discrete else value for key, value, discrete in drawn}
    own = model.simulator.discover_measurements(values, model.constants)
    if times is None:
        return own
    array = own.rectangle
    if array.times is not None:
        if array.times.round(9).tolist() != _times(times).round(9).tolist():
            raise InputError(
                "differs from the times that this model gives. Leave it out.", "--times"
            )
        return own
    rows = array.shape[:-1] if array.columns else array.shape
    if len(grid := _times(times)) != (rows or (1,))[0]:
        raise InputError(
            f"has {len(grid)} times, but this model chooses its own, and returns shape "
            f"{array.shape}. Leave --times out.",
            "--times",
        )
    return Measurements.blank(array.shape if rows else (1, *array.shape), grid, array.columns)


def _times(text: str) -> Floats:
    import numpy as np

    if text.strip() == "inf":
        return np.array([math.inf])
    try:
        first, last, count = text.split(":")
        start, stop, points = float(first), float(last), int(count)
    except ValueError:
        start, stop, points = 0, 0, 0
    if not (0 < points <= 10**7 and -math.inf < start <= stop < math.inf):
        raise InputError(
            f"is {text!r}, but should be START:STOP:COUNT, as in 0:15:151, or inf.", "--times"
        )
    return np.linspace(start, stop, points)
