"""What a correlation's variance owes to the rare event that one of its sds is nearly zero.

Where x is far from zero, the effects at x = 0 are nearly a multiple of the slopes, and their
correlation is ±1 to many digits. But were the slopes' sd nearly zero it could be anything. A chance
of one in a billion for that can outweigh the rest of its variance, and no draw would show it.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fisher.support.arrays import Array
from fisher.targets.mixed.conditional import SparseIrls
from fisher.targets.mixed.peak import Peak, find_peak

# An sd this many times smaller than at the peak is as good as zero to the likelihood.
_SHRINKAGE = 300.0
# The sum over the log sd has so many nodes, and goes so far below the smallest draw.
_NODES, _DEPTH = 512, 20.0


class VanishingSd:
    """The posterior where the sd of coordinate j is near zero.

    There the likelihood is flat in that sd. So the evidence under a prior that holds it near zero,
    over the usual evidence, is its posterior density at zero over its prior's (Savage and Dickey).
    """

    def __init__(self, irls: SparseIrls, peak: Peak, j: int) -> None:
        usual, start = irls.hyper, peak.fit.hyper.copy()
        start[j] -= math.log(_SHRINKAGE)
        start[usual.scales :][[j - usual.first_sd in pair for pair in usual.pairs]] = 0.0
        held = copy.copy(usual)
        held.prior_means = usual.prior_means.copy()
        held.prior_means[j] = math.exp(start[j])
        held.log_constant += math.log(usual.prior_means[j]) - start[j]
        with np.errstate(all="ignore"):
            near_zero = find_peak(replace(irls, hyper=held), start, only=False)
        self._j, ratio = j, math.exp(min(near_zero.log_mass - peak.log_mass, 50.0))
        self._density = ratio / usual.prior_means[j]
        normals = np.random.default_rng(0).standard_normal((_NODES, usual.k))
        self._others = near_zero.fit.hyper + normals @ near_zero.root.T

    def variance_below(
        self, log_sd: float, report: Callable[[Array], Array], means: Array
    ) -> Array:
        """The part of the variance about ``means`` (m,) that lies below this log sd.

        ``report`` maps variance parameters (count, k) to those values (count, m).
        """
        points = self._others.copy()
        points[:, self._j] = log_sd - _DEPTH * (np.arange(_NODES) + 0.5) / _NODES
        masses = self._density * np.exp(points[:, self._j]) * _DEPTH / _NODES
        # The draws show that no more than this can lie beyond them.
        masses /= max(1.0, masses.sum() / 0.01)
        return masses @ np.nan_to_num(report(points) - means) ** 2
