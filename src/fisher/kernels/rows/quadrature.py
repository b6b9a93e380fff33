"""Expectations of a likelihood's terms under a normal predictor, to 1e-7 at any mean and sd.

Gauss–Hermite rules serve a narrow normal. A wide one steps over the bend of the likelihood, so
there the nodes are evenly spaced in asinh of the distance from that bend.
"""

import math
from typing import Any

import numpy as np

from fisher.kernels import simd
from fisher.kernels.compiling import inlined, specialised
from fisher.kernels.rows.templates import terms
from fisher.kernels.simd import Vector
from fisher.kernels.simd.elementary import exp, log

# Up to each sd, so many nodes.
_SDS = np.array([0.03, 0.1, 0.2, 0.32, 0.48, 0.7, 0.95])
_COUNTS = np.array([3, 4, 6, 8, 12, 20, 32])
_NODES, _WEIGHTS = np.zeros((2, len(_COUNTS), _COUNTS[-1]))
for _row, _count in enumerate(_COUNTS):
    _NODES[_row, :_count], _WEIGHTS[_row, :_count] = np.polynomial.hermite_e.hermegauss(_count)

_REACH, _BEND_WIDTH, _SPACING, _FEWEST = 7.0, 3.0, 0.085, 36
# The sharpness of the complementary log-log link.
SHARP = 1.8


# Set for each compiled copy.
SHARPNESS = 1.0


def integrator(likelihood_terms: Any, sharpness: float = 1.0) -> Any:
    """The inlined function (m, v, y, log_scale, bend) that gives the terms' expectations.

    A likelihood that bends more sharply than the logit's gets so many times finer rules.
    """
    return inlined(specialised(_integrate, terms=likelihood_terms, SHARPNESS=sharpness))


def _integrate(
    m: Vector, v: Vector, y: Vector, log_scale: Vector, bend: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    sd = simd.square_root(v)
    widest, rule = SHARPNESS * simd.lane_maximum(sd), 0
    while rule < len(_SDS) and widest > _SDS[rule]:
        rule += 1
    wide = rule == len(_SDS)
    up = growth = inverse_sd = sd
    if wide:
        sd = simd.maximum(sd, simd.maximum(1e-5, 1e-9 * simd.absolute(m)))
        inverse_sd = 1.0 / sd
        up = _exp_asinh((m - bend - _REACH * sd) / _BEND_WIDTH)
        # A tail like eᵃ moves the integrand's mass up by the variance.
        top = m - bend + sd * (_REACH + simd.minimum(sd, 3.0))
        span = log(_exp_asinh(top / _BEND_WIDTH) / up)
        longest = SHARPNESS * simd.lane_maximum(span)
        count = max(_FEWEST, math.ceil(longest / _SPACING)) if longest < 1e3 else _FEWEST
        growth = exp(span / count)
    else:
        count = _COUNTS[rule]
    down, shrinkage = 1.0 / up, 1.0 / growth
    mass = value = slope = weight = by_scale = simd.splat(0.0)
    for node in range(count):
        if wide:
            a = bend + (0.5 * _BEND_WIDTH) * (up - down)
            z = (a - m) * inverse_sd
            share = (up + down) * exp(-0.5 * z * z)
            up, down = up * growth, down * shrinkage
        else:
            a, share = m + sd * _NODES[rule, node], simd.splat(_WEIGHTS[rule, node])
        here = terms(a, y, log_scale)
        mass += share
        value, slope = value + share * here[0], slope + share * here[1]
        weight, by_scale = weight + share * here[2], by_scale + share * here[3]
    norm = 1.0 / mass
    return value * norm, slope * norm, weight * norm, by_scale * norm


@inlined
def _exp_asinh(x: Vector) -> Vector:
    larger = simd.absolute(x) + simd.square_root(x * x + 1.0)
    return simd.where_negative(x, 1.0 / larger, larger)
