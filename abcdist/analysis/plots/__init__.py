"""Plots of a result. Each function returns a matplotlib figure, to save, change or show.

``model`` is a name, and defaults to the most probable model. ``parameters`` is a list of names.
Everything is weighted, nothing runs the model, and pyplot's state is left alone.
"""

from abcdist.errors import optional

optional("matplotlib", extra="report", purpose="Plotting")

from abcdist.analysis.plots.figures import (  # noqa: E402 - after the check that says what to install
    bands,
    components,
    convergence,
    corner,
    marginals,
    model_probabilities,
    progress,
    scatter,
    tour,
    traces,
)

__all__ = [
    "bands",
    "components",
    "convergence",
    "corner",
    "marginals",
    "model_probabilities",
    "progress",
    "scatter",
    "tour",
    "traces",
]
