"""The sparse normal by expectation propagation (EP), for binomial rows in small groups.

There a level's effect has a wide, one-sided posterior. The ELBO's normal is too narrow for it, and
so puts the group sds far too low. EP's normal matches its moments, and EP's evidence is nearly
exact, so the samplers' coordinates are learnt from these instead.
"""

import math

import numpy as np

from fisher.kernels.rows.templates import OFFSET, RESPONSE, WEIGHT
from fisher.support.arrays import Array
from fisher.targets.mixed.conditional import Conditional, Predictors, Sites, SparseIrls
from fisher.targets.mixed.precision import Cholesky

# Of the differences, in sds of a predictor plus unit noise.
_DIFFERENCE = 0.05
_RAREST = 1e-12
# The first share of each step, and the most sweeps.
_DAMPING, _MOST_SWEEPS = 0.85, 60


class Propagation(SparseIrls):
    """The r trials of a row share its site, an r-th each (Dehaene and Barthelmé, 2018)."""

    def _first_sites(self, hyper: Array, near: Conditional | None) -> Sites:
        return near.sites if near else super()._first_sites(hyper, near)

    def _iterate(self, hyper: Array, inverse: Array, sites: Sites) -> Conditional:
        share, last = _DAMPING, math.inf
        for _ in range(_MOST_SWEEPS):
            fit, goal = self._sweep(hyper, inverse, sites)
            length = float(np.linalg.norm(self._step(fit, goal)))
            if not length > self.tolerance:
                fit.converged = math.isfinite(fit.objective)
                break
            # EP has no objective to watch, but a growing step shows an overshoot.
            share, last = share * (0.6 if length > last else 1.0), length
            sites = sites.towards(goal, share)
        return fit

    def _sweep(self, hyper: Array, inverse: Array, sites: Sites) -> tuple[Conditional, Sites]:
        """Match each trial's moments under its cavity N(c, s), the normal without its site.

        If the trial's chance under the cavity is Z, with α = (log Z)' and ν = −(log Z)'' in c, its
        new site has w = ν / (1 − ν s) and h = w c + α / (1 − ν s). The evidence is the integral of
        the prior times all sites, times each Z over its site's own mean under the cavity.
        """
        design = self.design
        precision = inverse.T @ inverse
        factor = Cholesky(design, sites.weights, precision, 1.0 / self.regression.prior_variance)
        mean = factor.solve(design.transposed_times(sites.pulls))
        m, (covariances, v) = design.times(mean), self._covariances(factor)
        trials, y = self.columns[WEIGHT], self.columns[RESPONSE]
        h, w = (each / np.maximum(trials, 1.0) for each in sites)
        kept = np.maximum(1.0 - w * v, 1e-6)
        c, s = (m - v * h) / kept, v / kept
        step = _DIFFERENCE * np.sqrt(1.0 + s)
        places = (c + self.columns[OFFSET] + np.outer([-1, 0, 1], step)).ravel()
        average = self.regression.likelihood.link_function.average
        assert average is not None
        chances = average(places, np.tile(s, 3)).reshape(3, -1).clip(_RAREST, 1.0 - _RAREST)
        below, middle, above = y * np.log(chances) + (1.0 - y) * np.log1p(-chances)
        alpha, nu = (above - below) / (2.0 * step), (2.0 * middle - above - below) / step**2
        nu = nu.clip(0.0, 0.99 / (s + 0.01))
        gain = trials / (1.0 - nu * s)
        of_sites = 0.5 * (np.log(kept) + (2.0 * m * h - v * h * h - w * m * m) / kept)
        objective = float(trials @ (middle - of_sites) + 0.5 * sites.pulls @ m - factor.log_volume)
        at = Predictors(m, v)
        fit = Conditional(hyper, inverse, sites, factor, mean, at, covariances, 0.0, objective)
        return fit, Sites(gain * (alpha + nu * c), gain * nu)
