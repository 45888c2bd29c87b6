"""The record of a run, its clock, and when to save or show progress."""

from __future__ import annotations

import contextlib
import hashlib
import json
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from abcdist.analysis.verdict import stored_verdict
from abcdist.archive.record import Finding, Record, State, Status
from abcdist.arrays import Array
from abcdist.errors import AbcdistError
from abcdist.inference.failures import first_of_its_kind
from abcdist.inference.population import Failure, Population
from abcdist.inference.progress import Progress
from abcdist.inference.stage import Stage
from abcdist.inference.stopping import Stop
from abcdist.problem.bound import BoundProblem
from abcdist.problem.definition import canonical_form
from abcdist.problem.settings import Settings
from abcdist.runtime.dispatcher import Standing
from abcdist.runtime.display import Display, progress_line
from abcdist.runtime.outlook import Outlook

if TYPE_CHECKING:
    from abcdist.archive.writer import Writer

_STATUS_SECONDS = 1.0  # as often as a person would look
_FINGERPRINT = "identity"  # its name in a checkpoint's notes
# Settings that may stop a stage, but have no part in what it proposes.
_INCIDENTAL = (
    *("max_seconds", "max_simulations", "max_populations", "min_acceptance"),
    *("checkpoint_seconds", "on_error"),
)


class Recorder:
    """Without an archive it keeps the record in memory alone."""

    def __init__(
        self, record: Record, settings: Settings, archive: Writer | None, display: Display
    ) -> None:
        self.record = record
        self._settings, self._archive, self._display = settings, archive, display
        self._earlier_simulations = record.status.simulations_run
        self._standing: Callable[[], Standing] = lambda: Standing(0, 0, None)
        self._explained: set[tuple[int, int]] = set()  # failures, by model and outcome
        self._earlier_seconds = record.status.seconds
        self._progress = record.status.progress
        self._findings: list[Finding] = []
        self._earlier_findings = record.status.findings
        self._is_first_stage = True
        self._began: float | None = None
        self._ended: float | None = None

    @property
    def history(self) -> tuple[Population, ...]:
        return self.record.populations

    @property
    def seconds(self) -> float:
        """Spent sampling since this start or resumption."""
        return 0.0 if self._began is None else (self._ended or time.monotonic()) - self._began

    def start_clock(self, problem: BoundProblem, standing: Callable[[], Standing]) -> None:
        self._began = self._saved = self._reported = self._generation_began = time.monotonic()
        self._problem, self._standing, self._outlook = problem, standing, Outlook(self._began)
        self._display.turn_to("Fitting to the simulations")

    def stop_clock(self) -> None:
        self._ended = self._ended or time.monotonic()
        self._display.turn_to("Checking and saving the result")

    def out_of_time(self) -> Stop | None:
        limit = self._settings.max_seconds
        if limit is not None and self.seconds >= limit:
            return Stop(f"reached max_seconds = {limit:g}")
        return None

    @contextlib.contextmanager
    def keeping(self, stage: Stage) -> Iterator[None]:
        """Restore the stage's saved work, if there is any, and save it if the block ends early."""
        saved = self._archive.checkpoint if self._archive and self._is_first_stage else None
        self._is_first_stage = False  # a later one may have started ahead, and has work of its own
        in_this_stage = saved is not None and saved.generation == stage.number
        if saved and in_this_stage and saved.notes.get(_FINGERPRINT) == self._fingerprint(stage):
            stage.restore(saved)
        self._latest = self._with_outlook(stage.progress())
        try:
            with self._display.during(lambda: progress_line(self._with_outlook(self._latest))):
                yield
        except BaseException:
            with contextlib.suppress(AbcdistError):  # closing the archive reports that
                self._save(stage)
            raise

    def report(self, stage: Stage) -> None:
        """Call this often: it shows, records and saves progress only when each is due."""
        now = time.monotonic()
        self._latest = stage.progress()
        self._explain(self._latest.failures)
        if self._display.due():
            self._display.progress(self._with_outlook(self._latest))
        if self._archive and now - self._saved >= self._settings.checkpoint_seconds:
            self._save(stage)
        elif self._archive and now - self._reported >= _STATUS_SECONDS:
            self._progress = self._with_outlook(self._latest)
            self.set_state("running")

    def commit(self, population: Population) -> None:
        self._progress = None
        self._earlier_findings = ()  # they were about the population that this one replaces
        if self._archive:
            self._archive.commit(population)
        self.record = replace(self.record, populations=(*self.history, population))
        self._explain(population.failures)
        self._display.population(population, time.monotonic() - self._generation_began)
        self._generation_began = time.monotonic()

    def count_repeats(self, simulations: int) -> None:
        """Calls that a check made, which no executor knows of."""
        self._earlier_simulations += simulations

    def keep_finding(self, finding: Finding) -> None:
        self._findings.append(finding)

    def keep_predictive(self, arrays: Mapping[str, Array]) -> None:
        self.record = replace(self.record, predictive=arrays)
        if self._archive:
            self._archive.save_predictive(arrays)

    def set_state(self, state: State, reason: str = "") -> None:
        seconds, self._reported = self._earlier_seconds + self.seconds, time.monotonic()
        progress = self._progress
        if progress and progress.generation <= len(self.history):
            progress = None
        # After a kill, the count that was last recorded may lag behind the populations.
        used = sum(int(population.simulations.sum()) for population in self.history)
        used += progress.simulations if progress else 0
        run = max(self._earlier_simulations + self._standing().begun, used)
        if progress and state != "running":
            progress = replace(progress, rate=None, seconds_left=None, waiting="")
        status = Status(state, reason, run, seconds, progress, simulations_used=used)
        found = {(one.kind, one.model): one for one in (*self._earlier_findings, *self._findings)}
        status = replace(status, findings=tuple(found.values()))
        self.record = replace(self.record, status=status)
        if state != "running":
            self._display.close()
        if not self._archive:
            return
        try:
            if state != "running":
                status = replace(status, verdict=stored_verdict(self.record))
                self.record = replace(self.record, status=status)
        finally:  # how the run ended is recorded even if the checks are interrupted
            self._archive.set_status(status)

    def _fingerprint(self, stage: Stage) -> str:
        """A digest of all that decides a stage's proposals. A checkpoint must match it."""
        definition, history = self.record.definition, self.history
        settings = {k: value for k, value in definition.settings.items() if k not in _INCIDENTAL}
        latest = hashlib.sha256(history[-1].log_weights.tobytes()).hexdigest() if history else ""
        parts = [canonical_form(definition.models), canonical_form(settings), repr(stage.plan)]
        return hashlib.sha256(json.dumps([*parts, latest], sort_keys=True).encode()).hexdigest()

    def _with_outlook(self, progress: Progress) -> Progress:
        now = time.monotonic()
        timed = replace(progress, seconds=now - self._generation_began)
        return self._outlook.add_to(timed, self._standing(), now)

    def _explain(self, failures: tuple[Failure, ...]) -> None:
        """The first of each kind. A run that ends at once leaves that to its summary."""
        for failure in failures if self.seconds >= _STATUS_SECONDS else ():
            if (kind := (failure.model, failure.outcome)) not in self._explained:
                self._explained.add(kind)
                self._display.note(first_of_its_kind(self._problem, failure))

    def _save(self, stage: Stage) -> None:
        self._progress, self._saved = self._with_outlook(stage.progress()), time.monotonic()
        if self._archive:
            checkpoint = stage.checkpoint()
            notes = {**checkpoint.notes, _FINGERPRINT: self._fingerprint(stage)}
            self._archive.save_checkpoint(replace(checkpoint, notes=notes))
            self.set_state("running")
