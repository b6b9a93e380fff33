"""What EP leaves out, by the series of Opper, Paquet and Winther (2013).

The posterior is EP's normal times each row's ε ∝ 1 + Σₗ hₗ Heₗ(z) / l!, in which h₁ = h₂ = 0 at the
fixed point. So single rows change no mean or variance. Pairs of rows, with the correlation ρ, do:

    δF = Σ_{i<j} Σₗ hᵢₗ hⱼₗ ρˡ / l!,    δm = ΣAᵀg,    gᵢ = Σ_{j≠i} Σₗ hᵢ,ₗ₊₁ hⱼₗ ρˡ / (l! sᵢ).

The sums run over all pairs, near or far. One power of ρ is a solve with the factor, and each other
is the mean of zᵢzⱼ over fixed *probes*, which are draws from the normal. The noise of a sum over n
rows grows as √n, as the precision of t does, so sixteen probes serve at any size.
"""

import math
from typing import NamedTuple

import numpy as np

from fisher.kernels.simd import LANES
from fisher.support.arrays import Array
from fisher.targets.latent.propagation import Conditional, Propagation
from fisher.targets.latent.row_integrals import tilted

_FINE_NODES, _LAST_ORDER = 25, 6
# Rounds of probes for the margins' shapes end at this standard error of a skewness or a variance.
_FEWEST_ROUNDS, _MOST_ROUNDS, _AIM_OF_SKEWNESS, _AIM_OF_VARIANCE = 3, 32, 0.03, 0.012


class Correction(NamedTuple):
    """The pairs' corrections to F and to the unknowns' mean, with what a finer quadrature adds."""

    value: float
    mean: Array


class Shapes(NamedTuple):
    """How far the margins are from normal. ``skewness`` has the unknowns and then the rows'
    predictors, and ``noise`` is its largest standard error. ``variance_gap`` is the largest share
    of any of their variances that pairs add or take, as far as it stands out from its noise.
    """

    skewness: Array
    noise: float
    variance_gap: float


def own_skewness(found: Conditional) -> Array:
    """Each row's h₃."""
    return tilted(found.sites, found.row_sds, _FINE_NODES, 3).hermite[3]


class Pairs:
    def __init__(self, propagation: Propagation, rng: np.random.Generator) -> None:
        self._arrangement, self._rng = propagation.density.arrangement, rng
        self._probes = None if propagation.is_exact else self._normals()

    def _normals(self) -> Array:
        return self._rng.standard_normal((self._arrangement.size, LANES), np.float32)

    def correction(self, found: Conditional) -> Correction:
        if self._probes is None:
            return Correction(0.0, np.zeros(len(found.normal.mean)))
        design, normal, sds = self._arrangement, found.normal, found.row_sds[:, None]
        logs, h, _ = tilted(found.sites, found.row_sds, _FINE_NODES, _LAST_ORDER + 1)
        scores = (design.times(normal.deviations(self._probes)) / sds).astype(np.float32)
        # A product of l − 1 different probes has the covariances ρˡ⁻¹, and none with the others.
        product, left, right = scores, 0.0, 0.0
        for order in range(3, _LAST_ORDER + 1):
            product = product * np.roll(scores, order - 2, axis=1)
            own = (h[order : order + 2, :, None] / math.factorial(order) ** 0.5).astype(np.float32)
            left, right = left + own[0] * product, right + own[1] * product
        of_others = design.times(normal.times(design.transposed_times(left / sds))) / sds - left
        pulls = (np.einsum("ij,ij->i", right, of_others) / LANES + h[1]) / found.row_sds
        value = 0.5 * np.vdot(left, of_others) / LANES + (logs - found.logs).sum()
        return Correction(float(value), normal.times(design.transposed_times(pulls)))

    def shapes(self, found: Conditional, sds: Array) -> Shapes:
        """The margins' departures from normal, given the ``sds`` of the unknowns and then of the
        rows.

        With y = Σᵢ ρᵢ hᵢ₃ zᵢzᵢ′ for two probes, a value's skewness Σᵢ ρᵢ³ hᵢ₃ is the slope of y on
        its own zz′. Pairs raise its variance by half of what they add to E y². Random signs on the
        rows leave E y² without the pairs.
        """
        design, normal, size = self._arrangement, found.normal, len(found.normal.mean)
        if self._probes is None:
            return Shapes(np.zeros(len(sds)), 0.0, 0.0)
        own = own_skewness(found)
        sums, scales = np.zeros((5, len(sds))), 1.0 / sds[:, None]

        def scores(x: Array) -> Array:
            return np.vstack([x, design.times(x)], dtype=np.float32) * scales.astype(np.float32)

        def dot(a: Array, b: Array) -> Array:
            return np.einsum("ij,ij->i", a, b)

        for rounds in range(1, _MOST_ROUNDS + 1):
            z = scores(normal.deviations(self._normals()))
            product, signs = (
                z * np.roll(z, 1, axis=1),
                self._rng.integers(2, size=(len(own), LANES), dtype=np.int8),
            )
            pulls = product[size:] * (own[:, None] * scales[size:])
            y, unpaired = (
                scores(normal.times(design.transposed_times(each)))
                for each in (pulls, pulls * (2 * signs - 1))
            )
            gaps = 0.5 * (y * y - unpaired * unpaired)
            sums += dot(product, product), dot(product, y), dot(y, y), gaps.sum(1), dot(gaps, gaps)
            count, skewness = rounds * LANES, sums[1] / sums[0]
            # The residuals grow with zz′, which about doubles the slope's variance.
            noise = math.sqrt(2.0 * (sums[2] - skewness * sums[1]).max(initial=0.0)) / count
            errors = np.sqrt(sums[4]) / count
            is_fine = noise < _AIM_OF_SKEWNESS and errors.max() < _AIM_OF_VARIANCE
            if is_fine and rounds >= _FEWEST_ROUNDS:
                break
        gap = (np.abs(sums[3]) / count - 2.0 * errors).max(initial=0.0)
        return Shapes(skewness, noise, float(gap))
