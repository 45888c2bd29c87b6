"""Fills the report's template. All of a user's text passes through the template's escaping."""

from __future__ import annotations

import base64
import hashlib
import io
import warnings
from dataclasses import dataclass
from importlib import resources
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_hex

from abcdist.analysis import tables
from abcdist.analysis.bands import stored_simulations
from abcdist.analysis.convergence import convergence_in_words
from abcdist.analysis.plots import fit, history, joint, marginal, style
from abcdist.analysis.report import provenance
from abcdist.analysis.report.answer import answer_in_words
from abcdist.analysis.samples import Sample, samples_of, target_of
from abcdist.analysis.sensitivity import ranking_in_words
from abcdist.analysis.summary import Summary
from abcdist.analysis.text import printable, probability
from abcdist.analysis.tour import REACH, tour_of
from abcdist.archive.record import Record
from abcdist.errors import optional

_MOST_PAIRED = 5
_MOST_PANELS = 48  # of one kind: more would make the page too heavy to send
_LEAST_PARTICLES = 10  # for a model to be plotted
_TOUR_FRAMES = 180


@dataclass(frozen=True)
class Picture:
    description: str
    address: str  # a data URL
    width: int  # in CSS pixels
    height: int


def render(record: Record) -> str:
    jinja2 = optional("jinja2", extra="report", purpose="The report")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(printable=printable, probability=probability)
    script = _file("tour.js")
    return environment.from_string(_file("page.html")).render(
        css=_file("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **_content(record),
    )


def _file(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _content(record: Record) -> dict[str, Any]:
    facts, word = Summary(record).to_dict(), target_of(record).level_name
    samples = samples_of(record, record.populations[-1]) if record.populations else []
    samples.sort(key=lambda sample: -sample.probability)
    choosing = len(samples) > 1
    simulations = stored_simulations(record) if samples else None
    fits = fit.panels(record.definition, simulations) if simulations else []
    return {
        "title": provenance.title(record),
        "facts": facts,
        "headline": next(tables.headline(facts, word)).split("\n"),
        "answer": answer_in_words(facts),
        "choosing": choosing,
        "choice": list(tables.model_choice(facts)) if choosing else [],
        "averaged": list(tables.averaged(facts)),
        "by_population": tables.probabilities_by_population(facts) if choosing else None,
        "probabilities": _pictures([history.model_probabilities(record)] if choosing else []),
        "models": [_model(record, facts, sample) for sample in samples],
        "fits": _pictures(fits),
        "on_sheets": any(panel.size[0] > style.WIDE for panel in fits),
        "series_count": len(fits),
        "fresh": bool(simulations and simulations.fresh),
        "populations": list(tables.populations(facts, word)),
        "progress": _pictures(history.progress(record) if len(record.populations) > 1 else []),
        "failures": provenance.failures(record),
        "statements": provenance.models(record),
        "data": provenance.data_in_words(record),
        "settings": provenance.settings(record),
        "versions": provenance.versions(record),
        "created": record.definitions[0].created,
    }


def _model(record: Record, facts: tables.Facts, sample: Sample) -> dict[str, Any]:
    section = {
        "name": sample.model,
        "probability": sample.probability,
        "particles": len(sample),
        "table": tables.model_parameters(facts, sample.model),
        "count": len(sample.names),
        "plotted": len(sample) >= _LEAST_PARTICLES and bool(sample.names),
    }
    return {**section, **_plots(record, facts, sample)} if section["plotted"] else section


def _plots(record: Record, facts: tables.Facts, sample: Sample) -> dict[str, Any]:
    own, columns = facts["models"][sample.model], list(range(len(sample.names)))
    paired, several = joint.most_correlated(sample, _MOST_PAIRED), len(record.populations) > 1
    pairs = [joint.corner(sample, paired)] if len(paired) > 1 else []
    if pairs and several:
        pairs.append(joint.scatter(record, sample, paired))
    return {
        "marginals": _pictures(marginal.panels(record, sample, columns)),
        "paired": len(paired),
        "pairs": _pictures(pairs),
        "components": _pictures([joint.components(sample)] if len(own["components"]) > 1 else []),
        "convergence": _pictures(history.convergence(record, sample) if several else []),
        "traces": _pictures(history.traces(record, sample, columns) if facts["chains"] else []),
        "findings": [
            *filter(None, [ranking_in_words(record, sample)]),
            *own["directions"],
            *filter(None, [convergence_in_words(record, sample.model)]),
        ],
        "tour": _tour(record, sample) if len(columns) > 2 else None,
    }


def _tour(record: Record, sample: Sample) -> dict[str, Any]:
    tour = tour_of(record, sample, _TOUR_FRAMES)
    return {
        "names": [printable(name) for name in sample.names],
        "reach": REACH,
        "populations": list(tour.clouds),
        "colours": [to_hex(colour) for colour in style.population_colours(len(tour.clouds))],
        "clouds": [np.clip(cloud, -1e6, 1e6).round(2).tolist() for cloud in tour.clouds.values()],
        "planes": tour.planes.round(3).tolist(),
    }


def _pictures(panels: list[style.Panel]) -> list[Picture]:
    return [_picture(panel) for panel in panels[:_MOST_PANELS]]


def _picture(panel: style.Panel) -> Picture:
    image = io.BytesIO()
    # Text stays text, so the browser supplies any letters that matplotlib's font lacks.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "abcdist", "svg.image_inline": True}
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        unsigned = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        style.arrange([panel]).savefig(image, format="svg", dpi=150, metadata=unsigned)
    address = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    width, height = (round(96 * inches) for inches in panel.size)
    return Picture(panel.description, address, width, height)
