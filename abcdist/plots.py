"""Plots of a result, as matplotlib figures: ``abcdist.plots.corner(result)``."""

from abcdist.analysis.plots import *  # noqa: F403
from abcdist.analysis.plots import __all__  # noqa: F401
