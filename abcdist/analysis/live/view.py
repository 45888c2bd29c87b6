"""The sections of the live page, from successive readings of one archive."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

from abcdist.analysis import tables
from abcdist.analysis.checks.sampling import totals
from abcdist.analysis.live import charts
from abcdist.analysis.live.markup import Markup, joined, table, tag
from abcdist.analysis.report import provenance
from abcdist.analysis.samples import Sample, sample_of, samples_of, target_of
from abcdist.analysis.summary import Summary
from abcdist.analysis.text import MISSING, counted, number
from abcdist.archive.record import Record

SECTIONS = (
    *("heading", "now", "warnings", "course"),
    *("models", "posterior", "failures", "populations"),
)

_MOST_MODELS, _MOST_PARAMETERS = 4, 60  # that are plotted
_MOST_RATES = 1800  # an hour's, if the page asks every two seconds
_RECHECK_SECONDS = 10.0  # within a generation, whose failures may bring a warning
_SILENT_SECONDS = 30.0  # after which a status that should change every second is remarked on


class View:
    """The checks and histograms are slow beside the status, so they are kept until outdated."""

    def __init__(self) -> None:
        self._checked: Record | None = None
        self._kept: dict[str, Markup] = {}
        self._recheck_at = self._changed_at = 0.0
        self._seconds = math.nan
        self._rates: deque[tuple[float, float]] = deque(maxlen=_MOST_RATES)

    def sections(self, record: Record, location: str, damage: Sequence[str]) -> dict[str, Markup]:
        self._follow_status(record)
        if self._is_outdated(record):
            began = time.monotonic()
            self._facts, self._checked = Summary(record).to_dict(), record
            self._kept = _about_populations(record, self._facts)
            took = time.monotonic() - began
            self._recheck_at = began + max(_RECHECK_SECONDS, 20 * took)
        failures = provenance.failures(record)
        return {
            "failures": tag("div", table(failures), kind="wrapping") if failures else joined(),
            "heading": _heading(record, location),
            "now": joined(*self._now(record)),
            "warnings": _warnings(record, self._facts, damage),
            "course": tag("div", *self._course(record), kind="charts"),
            **self._kept,
        }

    def _follow_status(self, record: Record) -> None:
        status = record.status
        if status.seconds != self._seconds:
            if status.seconds < self._seconds:  # another run has taken the archive's place
                self._rates.clear()
            self._seconds, self._changed_at = status.seconds, time.monotonic()
            if status.progress and status.progress.rate is not None:
                self._rates.append((status.seconds, status.progress.rate))

    def _is_outdated(self, record: Record) -> bool:
        if (old := self._checked) is None or old.populations is not record.populations:
            return True
        if (old.status.state, old.status.findings) != (record.status.state, record.status.findings):
            return True
        return _failed(old) != _failed(record) and time.monotonic() > self._recheck_at

    def _now(self, record: Record) -> Iterator[Markup]:
        status, word = record.status, target_of(record).level_name
        running, progress = status.state == "running", status.progress
        if progress and progress.generation <= len(record.populations):
            progress = None
        latest = progress or (record.populations[-1] if record.populations else None)
        rate, label = (progress.rate if progress else None), "simulations a second"
        if rate is None or not running:
            rate = status.simulations_run / status.seconds if status.seconds else None
            label += ", on average"
        used = status.simulations_used
        tiles = {
            word: number(latest.tolerance) if latest else MISSING,
            label: number(rate, 3),
            "simulations run": f"{status.simulations_run:,}",
            "of them used": MISSING if used is None else f"{used:,}",
            "failed": f"{_failed(record):,}",
            "spent sampling": tables.duration(status.seconds),
        }
        cells = (tag("div", tag("dt", name), tag("dd", value)) for name, value in tiles.items())
        yield tag("dl", *cells)
        if progress:
            parts = [counted(progress.simulations, "simulation")]
            if progress.accepted < progress.wanted:
                parts.insert(0, f"{progress.accepted:,} of {progress.wanted:,} particles")
            if progress.acceptance is not None:
                parts.append(f"{number(100 * progress.acceptance, 2)}% accepted")
            if running and progress.seconds_left is not None:
                parts.append(f"about {tables.duration(progress.seconds_left)} left")
            parts += [progress.waiting] if running and progress.waiting else []
            yield tag("p", tag("b", f"Generation {progress.generation}: "), ", ".join(parts))
            yield tag("progress", value=round(1000 * min(progress.fraction, 1)), max=1000)
        elif running:  # of the same height, so that the page does not jump
            yield tag("p", tag("b", f"Generation {len(record.populations) + 1}: "), "preparing")
            yield tag("progress", value=0, max=1000)
        if running and (silence := time.monotonic() - self._changed_at) > _SILENT_SECONDS:
            yield tag(
                "p",
                f"The run has written nothing for {tables.duration(silence)}. It may be compiling, "
                "fitting, or inside one long call.",
                kind="guide",
            )

    def _course(self, record: Record) -> Iterator[Markup]:
        populations = record.populations
        if levels := [(p.number, p.tolerance) for p in populations if math.isfinite(p.tolerance)]:
            title = target_of(record).level_name.capitalize()
            yield charts.lines(title, "population", [levels], logarithmic=True)
        if populations:
            costs = [(p.number, float(p.simulations.sum())) for p in populations]
            yield charts.lines("Simulations", "population", [costs], logarithmic=True)
        if len(self._rates) > 1:
            title = "Simulations a second, while watched"
            yield charts.lines(title, "seconds of sampling", [list(self._rates)])


def _failed(record: Record) -> int:
    return totals(record)[1]


def _heading(record: Record, location: str) -> Markup:
    state, reason = record.status.state, record.status.reason
    return joined(
        tag("p", location, kind="kicker"),
        tag("h1", provenance.title(record)),
        tag(
            "p",
            tag("span", kind=f"state {state}"),
            tag("b", state.capitalize()),
            f": {reason}" if reason else "",
            kind="status",
        ),
    )


def _warnings(record: Record, facts: tables.Facts, damage: Sequence[str]) -> Markup:
    running = record.status.state == "running"
    found = [(each["message"], each["kind"]) for each in facts["warnings"]]
    found = [each for each in found if not (running and each[1] == "unfinished")]
    found += [(f"In the archive, {sentence}", "damage") for sentence in damage]
    title, kind = facts["verdict"]["message"], "sound" if facts["verdict"]["earned"] else "doubtful"
    if running and found:
        title = "Warnings so far. Those about the posterior may pass as it narrows."
    elif running:
        title, kind = "No warnings so far.", "quiet"
    items = (tag("li", f"{message} ", tag("code", name)) for message, name in found)
    return tag("div", tag("h2", title), tag("ul", *items) if found else "", kind=f"verdict {kind}")


def _about_populations(record: Record, facts: tables.Facts) -> dict[str, Markup]:
    if not record.populations:
        nothing = tag("p", "No population has been completed yet.", kind="guide")
        posterior = joined(tag("h2", "Posterior"), nothing)
        return {"models": joined(), "posterior": posterior, "populations": joined()}
    last, word = record.populations[-1], target_of(record).level_name
    samples = [sample for sample in samples_of(record, last) if len(sample) and sample.names]
    samples.sort(key=lambda sample: -sample.probability)
    guide = f"Population {last.number}, at {word} {number(last.tolerance)}."
    guide += " The outline is the population before." * (last.number > 1)
    (history,) = tables.populations(facts, word)
    history = replace(history, title="Populations, latest first", rows=history.rows[::-1])
    return {
        "models": joined(*_models(facts)) if len(facts["models"]) > 1 else joined(),
        "posterior": joined(
            tag("h2", "Posterior" if record.status.state == "finished" else "Posterior so far"),
            tag("p", guide, kind="guide"),
            *(part for each in samples[:_MOST_MODELS] for part in _posterior(record, facts, each)),
        ),
        "populations": table(history),
    }


def _models(facts: tables.Facts) -> Iterator[Markup]:
    names = list(facts["models"])
    leading = sorted(names, key=lambda name: -facts["models"][name]["probability"])
    shown = [name for name in names if name in leading[: charts.COLOURS]]
    series = [
        [(place, each["probabilities"][name]) for place, each in enumerate(facts["populations"], 1)]
        for name in shown
    ]
    keys = (tag("li", name, kind=f"c{place}") for place, name in enumerate(shown))
    chart = charts.lines("Probability", "population", series, top=1)
    yield tag("h2", "Models")
    yield tag(
        "div",
        tag("div", chart, tag("ul", *keys, kind="legend")),
        table(next(tables.model_choice(facts))),
        kind="beside",
    )


def _posterior(record: Record, facts: tables.Facts, sample: Sample) -> Iterator[Markup]:
    earlier = None
    if len(record.populations) > 1:
        earlier = sample_of(record, record.populations[-2], sample.model)
    columns = range(min(len(sample.names), _MOST_PARAMETERS))
    yield table(tables.model_parameters(facts, sample.model))
    yield tag("div", *(charts.marginal(sample, earlier, c) for c in columns), kind="charts")
