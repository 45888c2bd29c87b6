"""The one table of named distributions, which priors and measurement noise both read.

They are written out here, not taken from ``scipy.stats``, because importing that takes longer than
a whole run of a small model. To add one, subclass `Family` and list it below.
"""

from abcdist.stats.distributions import continuous, discrete, heavy
from abcdist.stats.distributions.base import Distribution, Family

__all__ = ["FAMILIES", "Distribution", "Family"]

_ALL: tuple[type[Family], ...] = (
    continuous.Uniform,
    continuous.LogUniform,
    discrete.Integer,
    continuous.Normal,
    continuous.TruncNormal,
    continuous.LogNormal,
    continuous.Exponential,
    continuous.Gamma,
    continuous.Beta,
    continuous.ChiSquare,
    continuous.Rayleigh,
    heavy.Laplace,
    heavy.LogLaplace,
    heavy.StudentT,
    heavy.Cauchy,
    discrete.Poisson,
    discrete.Binomial,
    discrete.NegBinomial,
)
FAMILIES = {family.name(): family for family in _ALL}
