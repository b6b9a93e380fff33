"""The sites under which the kernel draws the unknowns, given t.

The kernel scales all rows' weights alike as the likelihood's parameters move, and keeps them as the
terms' do. But a negative binomial's dispersion takes more from a large count than from a small one,
and a binary row says less where its effect's sd is large. So where the sites drift, the coordinate
that moves them most is cut into strata, and each has sites of its own.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fisher.kernels.simd import LANES
from fisher.kernels.sparse.general import UNKNOWNS
from fisher.support.arrays import Array, Indices
from fisher.support.thresholds import NESTED_SITE_DRIFT
from fisher.targets.latent.nested.integral import DRAWS, Integral
from fisher.targets.latent.nested.pairs import own_skewness
from fisher.targets.latent.nested.peaks import SETTLED
from fisher.targets.latent.placement import Sites
from fisher.targets.latent.propagation import Conditional, ConditionalNormal
from fisher.targets.latent.row_integrals import Rows
from fisher.targets.latent.sites import dependence_on_shared

# Of the posterior, at the strata's edges. They crowd in the tails, where the sites change most.
_SHARES_BELOW = np.array([0.02, 0.1, 0.26, 0.5, 0.74, 0.9, 0.98])
# In a log weight, which is infinite where a site has none.
_LARGEST_DEPARTURE = 3.0
_DIFFERENCE = 1e-3


class StratumSites(NamedTuple):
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

    def _use(self, stratum: StratumSites) -> None:
        self._density.set_sites(stratum.point, stratum.sites)

    @np.errstate(all="ignore")
    def _stratum(self, found: Conditional) -> StratumSites:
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
        return StratumSites(
            found.point, Sites(information[None], pulls, changes), found.normal, bends
        )

    def _departures(self) -> tuple[Array, Array]:
        """The typical nodes' points, and by how much their rows' log weights differ from the
        kernel's, as (nodes, rows). A row is scaled by the root of its share of the leverage.
        """
        integral, centre = self._integral, self._integral.centre
        nodes, own = [node for node in integral.nodes if node.typical], centre.sites.weights
        leverages, found = own * centre.row_sds**2, []
        for node in nodes:
            total = centre.sites.moved(integral.propagation.rows_at(node.point)).weights.sum()
            logs = np.log(node.weights / own * (own.sum() / total))
            found.append(np.nan_to_num(logs).clip(-_LARGEST_DEPARTURE, _LARGEST_DEPARTURE))
        return np.array([x.point for x in nodes]), found * np.sqrt(leverages / leverages.sum())

    @cached_property
    @np.errstate(all="ignore")
    def _strata(self) -> tuple[int, Array, list[StratumSites]]:
        """The coordinate that is cut, the inner edges, and the strata."""
        integral, propagation = self._integral, self._integral.propagation
        whole = 0, np.empty(0), [self._of_peak]
        if propagation.is_exact:
            return whole
        points, departures = self._departures()
        if not np.linalg.norm(departures) > NESTED_SITE_DRIFT * len(points) ** 0.5:
            return whole
        ranks = points.argsort(axis=0).argsort(axis=0) - 0.5 * (len(points) - 1)
        j = int(np.linalg.norm(ranks.T @ departures, axis=1).argmax())
        t = integral.drawn(DRAWS, np.random.default_rng(0))
        strata = np.split(t[np.argsort(t[:, j])], (DRAWS * _SHARES_BELOW).astype(int))
        middles = (np.median(each, axis=0) for each in strata)
        found = (propagation.at(x, integral.centre.further, SETTLED) for x in middles)
        edges = np.array([each[0, j] for each in strata[1:]])
        return j, edges, [self._stratum(x) if x else self._of_peak for x in found]

    def tiles(self, t: Array) -> Iterator[tuple[Indices, StratumSites]]:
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
