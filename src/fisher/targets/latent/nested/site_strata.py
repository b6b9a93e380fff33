"""The sites under which the kernel draws the unknowns, given t.

The kernel scales all rows' weights alike as the likelihood's parameters move. But a negative
binomial's dispersion takes much from a large count's weight, and little from a small one's. So
where the rows part ways, each stratum of that parameter has sites of its own.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fisher.kernels.simd import LANES
from fisher.kernels.sparse.general import UNKNOWNS
from fisher.support.arrays import Array, Indices
from fisher.support.thresholds import NESTED_UNEVEN_WEIGHTS
from fisher.targets.latent.nested.integral import DRAWS, Integral
from fisher.targets.latent.nested.pairs import own_skewness
from fisher.targets.latent.nested.peaks import SETTLED
from fisher.targets.latent.placement import Sites
from fisher.targets.latent.propagation import Conditional, ConditionalNormal
from fisher.targets.latent.row_integrals import Rows
from fisher.targets.latent.sites import dependence_on_shared

_STRATA, _DIFFERENCE = 8, 1e-3


class Stratum(NamedTuple):
    """The ``sites`` that EP made at a ``point``, their ``normal``, and each row's h₃ / 6s³."""

    point: Array
    sites: Sites
    normal: ConditionalNormal
    bends: Array


class SiteStrata:
    """Making one gives the kernel the peak's sites, which it has whenever no tile is in hand."""

    def __init__(self, integral: Integral) -> None:
        self._integral, self._density = integral, integral.propagation.density
        self._of_peak = self._stratum(integral.centre)
        self._use(self._of_peak)

    def _use(self, stratum: Stratum) -> None:
        self._density.set_sites(stratum.point, stratum.sites)

    @np.errstate(all="ignore")
    def _stratum(self, found: Conditional) -> Stratum:
        """Its sites' weights together follow the likelihood's parameters."""
        density, sites = self._density, found.sites
        shared, given, _ = at = sites.rows.followed
        moves = _DIFFERENCE * np.eye(len(shared))
        near = (at._replace(shared=shared + x) for x in (0.0 * shared, *moves, *-moves))
        traces = np.log([sites.moved(Rows(density, each)).weights.sum() for each in near])
        changes = np.zeros((len(shared) + len(given), 4))
        changes[:, 0] = np.r_[shared, given]
        changes[: len(shared), 1:] = dependence_on_shared(traces)
        pulls = np.zeros((1 + len(changes), density.arrangement.size))
        pulls[0] = density.arrangement.transposed_times(sites.pulls)
        information = density.arrangement.information(sites.weights[None, None])
        skewness = 0.0 if self._integral.propagation.is_exact else own_skewness(found)
        bends = skewness / (6.0 * found.row_sds**3)
        return Stratum(found.point, Sites(information[None], pulls, changes), found.normal, bends)

    def _unevenness(self, j: int, t: Array) -> float:
        """The sd between rows of how far their log weights move over most of coordinate j."""
        centre, rows_at = self._integral.centre, self._integral.propagation.rows_at
        ends = np.tile(centre.point, (2, 1))
        ends[:, j] = np.quantile(t[:, j], [0.1, 0.9])
        low, high = (centre.sites.moved(rows_at(x)).weights for x in ends)
        kept = (low > 0) & (high > 0)
        return float(np.log(high[kept] / low[kept]).std()) if kept.any() else 0.0

    @cached_property
    @np.errstate(all="ignore")
    def _strata(self) -> tuple[int, Array, list[Stratum]]:
        """The coordinate that is cut, the inner edges, and the strata."""
        integral, propagation = self._integral, self._integral.propagation
        count = 0 if propagation.is_exact else self._density.parameters.first_of_terms
        t = integral.drawn(DRAWS if count else 1, np.random.default_rng(0))
        spreads = [self._unevenness(j, t) for j in range(count)]
        if not max(spreads, default=0.0) > NESTED_UNEVEN_WEIGHTS:
            return 0, np.empty(0), [self._of_peak]
        j = int(np.argmax(spreads))
        strata = t[np.argsort(t[:, j])].reshape(_STRATA, -1, t.shape[1])
        found = (propagation.at(x, integral.centre.further, SETTLED) for x in np.median(strata, 1))
        return j, strata[1:, 0, j], [self._stratum(x) if x else self._of_peak for x in found]

    def tiles(self, t: Array) -> Iterator[tuple[Indices, Stratum]]:
        """The numbers of sixteen of these points at a time, and their stratum, whose sites the
        kernel then has. Some are repeated to fill a tile.
        """
        j, edges, strata = self._strata
        homes = np.searchsorted(edges, t[:, j])
        try:
            for home in np.unique(homes):
                self._use(strata[home])
                own = np.flatnonzero(homes == home)
                for first in range(0, len(own), LANES):
                    yield own[np.arange(first, first + LANES).clip(max=len(own) - 1)], strata[home]
        finally:
            self._use(self._of_peak)

    def placed(self, t: Array, normals: Array | None = None) -> Array:
        """For a tile of t: the unknowns (size, 16) at their mean, or at these normals."""
        density = self._density
        points = density.column(t.T, normals)
        return density.evaluate(points, UNKNOWNS, True, None, density.arrangement.size).unknowns
