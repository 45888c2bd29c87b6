"""Shares that sum to 1, as a Dirichlet prior's do.

K shares have K - 1 degrees of freedom, and their density is that of all but the last. Samplers move
their ratios to the last share, which are free to take any positive values (Aitchison 1982). The
density of the ratios' logarithms is that of the shares, times the product of all K.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Floats, Integers


@dataclass(frozen=True)
class Simplexes:
    groups: tuple[tuple[int, ...], ...] = ()  # of columns

    @property
    def lasts(self) -> list[int]:
        return [group[-1] for group in self.groups]

    @property
    def ratios(self) -> list[int]:
        return [column for group in self.groups for column in group[:-1]]

    def free(self, columns: int) -> Integers:
        """Of so many columns, those that determine the others."""
        return np.delete(np.arange(columns), np.array(self.lasts, dtype=int))

    def to_ratios(self, theta: Floats) -> Floats:
        """Each last share becomes 1. ``theta`` itself is left as it is."""
        if not self.groups:
            return theta
        ratios = theta.copy()
        with np.errstate(all="ignore"):
            for group in self.groups:
                ratios[:, group] /= theta[:, group[-1:]]
        return ratios

    def to_shares(self, ratios: Floats) -> Floats:
        """Undoes `to_ratios`, in place. The last columns are not read."""
        with np.errstate(all="ignore"):
            for group in self.groups:
                ratios[:, group[-1]] = 1.0
                ratios[:, group] /= sum(ratios[:, [column]] for column in group)
        return ratios

    def from_free(self, ratios: Floats) -> Floats:
        """As `to_shares`, from the free columns alone."""
        if not self.groups:
            return ratios
        theta = np.empty((len(ratios), ratios.shape[1] + len(self.groups)))
        theta[:, self.free(theta.shape[1])] = ratios
        return self.to_shares(theta)


NO_SHARES = Simplexes()
