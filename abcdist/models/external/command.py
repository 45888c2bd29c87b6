"""A simulator that is a program: parameters go in as arguments, and it prints its numbers.

No shell is involved, so an argument stays one argument whatever it holds. Each call runs in a
scratch folder of its own, which holds the files that travel with the command.
"""

from __future__ import annotations

import functools
import os
import re
import shlex
import subprocess
import tempfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.errors import InputError, SimulatorError, suggest
from abcdist.models.base import Binding, Cutoff, Outcome, Runner, Simulated, Simulator, Uses
from abcdist.models.external.calls import Fault, mappings
from abcdist.models.external.function_runner import with_faults
from abcdist.models.external.meter import calling
from abcdist.models.external.observed import Observe
from abcdist.models.external.printed import conform_printed, read_printed
from abcdist.models.external.processes import Child, check_abandoned, how_it_ended
from abcdist.models.external.python import checked_timeout
from abcdist.models.external.returned import Unusable, measurements_of
from abcdist.models.external.staging import collect_files, stage_files
from abcdist.models.measurements import Measurements

MAX_PRINTED_BYTES = 256 * 2**20
_SEED_LIMIT = 2**31 - 1  # what R, and C's int, can take


class Command(Simulator):
    """A program and its arguments, in which ``{name}`` stands for a parameter or a constant.

    ``{seed}`` is the simulation's seed, and ``{times}`` the data's times, joined by commas. Files
    in ``folder`` (by default the current one) that the command names travel with it, as do those
    listed in ``files``. A call that lasts over ``timeout`` seconds is ended, with its children.
    ``observe`` gives the data's columns as formulas or noise around the columns that it prints.
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        timeout: float | None = None,
        files: Sequence[str] | Mapping[str, bytes] = (),
        folder: str | os.PathLike[str] | None = None,
        observe: Mapping[str, str] | None = None,
    ) -> None:
        self.timeout, self._observe = checked_timeout(timeout), Observe(observe)
        home = Path(os.path.abspath(folder or "."))
        self.arguments, self.files = collect_files(_checked_arguments(command), files, home)
        program = self.arguments[0]
        is_relative = "/" in program and not os.path.isabs(program)
        if is_relative and os.path.normpath(program) not in self.files:
            raise InputError(f"runs {program!r}, which is not a file in {home}.", place="command")

    def bind(self, binding: Binding) -> Runner:
        return self._observe.bind(binding, self._runner)

    def _runner(self, binding: Binding) -> Runner:
        known = [*binding.parameters, *binding.constants, "seed"]
        known += ["times"] if binding.measurements.times is not None else []
        for name in self.placeholders(known):
            if name not in known:
                raise InputError(
                    f"uses {{{name}}}, which is not a prior, a constant or the seed. "
                    f"{suggest(name, known)} Write {{{{{name}}}}} to pass the braces on.",
                    place="command",
                )
        if known.count("seed") > 1:
            raise InputError("keeps {seed} for the random seed. Rename that parameter.", "command")
        return _CommandRunner(self, binding)

    def uses(self, headers: Collection[str], given: Collection[str]) -> Uses:
        placeholders = frozenset(self.placeholders(list(headers))) - {"seed", "times"}
        return Uses(placeholders, self._observe.uses(headers, given))

    def describe(self) -> dict[str, Any]:
        timeout = {"timeout": self.timeout} if self.timeout else {}
        stated = {"command": list(self.arguments), "files": dict(self.files), **timeout}
        return stated | self._observe.describe()

    def discover_measurements(
        self, parameters: Mapping[str, Any], constants: Mapping[str, Any] | None = None
    ) -> Measurements:
        """Run the program once, to see what it prints where there is no data to say so."""
        values = {**(constants or {}), **parameters}
        self._runner(Binding((), Measurements.blank(()), values))
        arguments = self.filled({**values, "seed": 1})
        outcome, text = self.run(arguments)
        if outcome != Outcome.OK:
            raise SimulatorError(text)
        try:
            return self._observe.measurements(measurements_of(read_printed(text), vectorized=False))
        except Unusable as error:
            raise _unusable(arguments, error) from None

    def filled(self, values: Mapping[str, Any]) -> list[str]:
        pattern = _placeholder(tuple(values))
        return [
            pattern.sub(lambda found: found[1] or _as_text(values[found[2]]), argument)
            for argument in self.arguments
        ]

    def run(self, arguments: Sequence[str]) -> Fault:
        """``OK`` and what the program printed, or else how it failed."""
        with (
            tempfile.TemporaryDirectory(prefix="abcdist-", ignore_cleanup_errors=True) as scratch,
            tempfile.TemporaryFile() as stdout,
            tempfile.TemporaryFile() as stderr,
        ):
            stage_files(Path(scratch), self.files)
            child = _start(arguments, scratch, stdout, stderr)
            try:
                exited = child.wait(self.timeout, lambda: _overflowed(stdout, stderr))
            finally:
                status = child.end()
            if _overflowed(stdout, stderr):
                outcome, ending = Outcome.CRASHED, f"printed over {MAX_PRINTED_BYTES >> 20} MB"
            elif not exited:
                outcome, ending = Outcome.TIMED_OUT, f"reached its timeout of {self.timeout:g} s"
            elif status:
                outcome = Outcome.RAISED if status > 0 else Outcome.CRASHED
                ending = how_it_ended(status)
            else:
                return Outcome.OK, _tail(stdout, MAX_PRINTED_BYTES)
            said = _tail(stderr, 4000).strip()
            said = f"Its standard error ends:\n{said}" if said else "It wrote no standard error."
            return outcome, f"`{shlex.join(arguments)}` {ending}. {said}"

    def placeholders(self, known: Sequence[str]) -> list[str]:
        """The names in braces. A ``known`` one may be spelt in any way."""
        pattern = _placeholder(tuple(known))
        return [name for text in self.arguments for _, name in pattern.findall(text) if name]


@functools.lru_cache(64)
def _placeholder(known: tuple[str, ...]) -> re.Pattern[str]:
    """``{{name}}`` or ``{name}``, for a known name of any spelling or anything like a name."""
    name = "|".join([*map(re.escape, known), r"[^\W\d]\w*"])
    return re.compile(rf"\{{(\{{(?:{name})\}})\}}|\{{({name})\}}")


class _CommandRunner(Runner):
    def __init__(self, command: Command, binding: Binding) -> None:
        self.command, self.binding = command, binding

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        wanted = self.binding.measurements
        outputs = np.full((len(theta), wanted.size), np.nan)
        faults: dict[int, Fault] = {}
        for row, values in enumerate(mappings(self.binding, theta)):
            check_abandoned()
            seed = 1 + int(seeds[row]) % (_SEED_LIMIT - 1)
            arguments = self.command.filled(
                {"times": wanted.rectangle.times, **values, "seed": seed}
            )
            with calling(self.binding.parameters, theta[row, None]) as cursor:
                cursor[0] = 0
                outcome, text = self.command.run(arguments)
            if outcome != Outcome.OK:
                faults[row] = outcome, text
                if self.binding.stop_on_error:
                    break
                continue
            try:
                outputs[row] = conform_printed(text, wanted)
            except Unusable as error:
                raise _unusable(arguments, error) from None
        return with_faults(outputs, faults, self.binding)


def _checked_arguments(command: Any) -> list[str]:
    if not isinstance(command, list | tuple) or not command:
        raise InputError(
            f'must be a list such as ["./sim", "{{a}}", "{{seed}}"], but is {command!r}. It is run '
            "without a shell, so give each argument by itself.",
            place="command",
        )
    for argument in command:
        if not isinstance(argument, str | os.PathLike | int | float) or "\0" in str(argument):
            raise InputError(f"must hold text and numbers, but has {argument!r}.", place="command")
    return [_as_text(argument) for argument in command]


def _as_text(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return ",".join(map(_as_text, np.ravel(value).tolist()))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _start(arguments: Sequence[str], scratch: str, stdout: IO[bytes], stderr: IO[bytes]) -> Child:
    try:
        return Child(arguments, cwd=scratch, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr)
    except OSError as error:
        raise SimulatorError(
            f"The program {arguments[0]!r} could not be started on {os.uname().nodename}: "
            f"{error.strerror}. A program must be on the PATH wherever it runs, or be named by a "
            'path such as "./sim". A script needs a first line such as #!/bin/sh.'
        ) from None


def _overflowed(*files: IO[bytes]) -> bool:
    return any(os.fstat(file.fileno()).st_size > MAX_PRINTED_BYTES for file in files)


def _tail(file: IO[bytes], size: int) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - size))
    return file.read().decode("utf-8-sig", errors="replace")


def _unusable(arguments: Sequence[str], error: Unusable) -> SimulatorError:
    return SimulatorError(f"The simulator {error}\nThe command was `{shlex.join(arguments)}`.")
