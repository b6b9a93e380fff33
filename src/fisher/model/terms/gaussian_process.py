"""A Gaussian process, gp(x) or gp(x, z), as a sum of waves with normal amplitudes.

A kernel is the integral of cos(ω · distance) over its spectral density (Bochner). A quadrature of
that integral gives each frequency ω a sine and a cosine, and only their variances depend on the
sd and the length. The frequencies lie on rings that crowd towards 0, so that long lengths are right
too. Short ones need enough rings, which ``flaw`` checks after the fit.

Distances are in diameters of the fitted rows.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fisher.kernels.tracing.functions import HALF_LOG_TWO_PI, exp, log, minimum, softplus
from fisher.kernels.tracing.graph import Value
from fisher.model.distributions import Distribution
from fisher.model.layout import Scalar
from fisher.model.links import LOG
from fisher.model.terms.term import (
    FormulaTerm,
    Given,
    Loadings,
    PrecisionRoot,
    Scales,
    State,
    sd_block,
    whole_option,
)
from fisher.support.arrays import Array

# Each one's smoothness, ν.
_KERNELS = {"exp_quad": math.inf, "matern52": 2.5, "matern32": 1.5}
MOST_COLUMNS = 800
# By dimension: the longest distance at which the waves give the kernel; the median of the length's
# prior; and the default number of columns, for the squared exponential and for the rougher ones.
_REACH, _TYPICAL_LENGTH = (1.6, 1.2, 1.1), (0.25, 0.35, 0.5)
_COLUMNS = (56, 96), (240, 320), (300, 400)
_LOG_LENGTH_SD, _LOWEST_FREQUENCY, _CROWDING = 0.7, 0.25, 2.0
# The share of the variance that the waves may miss, in all but this share of the posterior.
_MISSED, _RARE = 0.02, 0.05
# A wave's sd stops falling at e to minus this, times the process's.
_FAINTEST = 12.0


class Waves(NamedTuple):
    """``beyond`` (rows, dimensions) leads to each row from the nearest point that the waves reach.

    The ``columns`` are those of that point.
    """

    columns: Array
    beyond: Array
    Z: Array


class GaussianProcess(FormulaTerm):
    variables: ClassVar[range] = range(1, 4)
    options: ClassVar[Mapping[str, Any]] = {"k": None, "kernel": "exp_quad", "by": None}

    def __init__(self, name: str, state: State, scales: Scales) -> None:
        self.name, self._state, self._nu = name, state, _KERNELS[state["kernel"]]
        self._dimension = len(state["centre"])
        self._radii, self._volumes, counts = _rings(state["rings"], self._dimension)
        directions = [_directions(count, self._dimension, at) for at, count in enumerate(counts)]
        self._ring_of = np.repeat(np.arange(len(counts)), counts)
        self._frequencies = self._radii[self._ring_of, None] * np.vstack(directions)
        self._counts, self.shape = counts, (len(self._ring_of), 2)
        typical = _TYPICAL_LENGTH[self._dimension - 1]
        prior = Distribution("lognormal", (math.log(typical), _LOG_LENGTH_SD))
        length = Scalar(f"length({name})", LOG, prior, unit=state["diameter"], typical=typical)
        self.blocks = sd_block(name, scales.unit / state["size"]), length

    @classmethod
    def learn(cls, given: Given, options: Mapping[str, Any]) -> State:
        x, kernel = given.values, options["kernel"]
        if kernel not in _KERNELS:
            raise ValueError(f"kernel must be one of {', '.join(_KERNELS)}, in quotation marks")
        if not (diameter := float(np.linalg.norm(np.ptp(x, axis=0)))):
            raise ValueError("it has the same value in every row")
        most = _COLUMNS[x.shape[1] - 1][kernel != "exp_quad"]
        most = most if options["k"] is None else whole_option(options, "k", 10, MOST_COLUMNS)
        rings = 2
        while 2 * _rings(rings + 1, x.shape[1])[2].sum() <= most:
            rings += 1
        centre, size = 0.5 * (x.min(axis=0) + x.max(axis=0)), math.sqrt((given.Z**2).mean())
        state = {"kernel": kernel, "rings": rings, "size": size}
        return state | {"centre": centre, "diameter": diameter}

    def inputs(self, given: Given) -> Waves:
        points = (given.values - self._state["centre"]) / self._state["diameter"]
        radius = 0.5 * _REACH[self._dimension - 1]
        near = points * radius / np.linalg.norm(points, axis=1, keepdims=True).clip(radius)
        phases = near @ self._frequencies.T
        columns = np.stack([np.cos(phases), np.sin(phases)], axis=2).reshape(len(points), self.size)
        return Waves(columns * given.Z, points - near, given.Z)

    def loadings(self, inputs: Waves) -> Loadings:
        return Loadings(inputs.columns)

    def _log_shares(self, log_length: Value) -> list[Value]:
        """Of the variance, for each ring."""
        nu, d = self._nu, self._dimension
        log_length = log_length - math.log(self._state["diameter"])
        shares = []
        for radius, volume in zip(self._radii.tolist(), self._volumes.tolist(), strict=True):
            log_square = 2.0 * (log_length + math.log(radius))
            if nu == math.inf:
                fall = 0.5 * exp(log_square) + d * HALF_LOG_TWO_PI
            else:
                fall = (nu + 0.5 * d) * softplus(log_square - math.log(2.0 * nu))
                fall = fall + math.lgamma(nu) - math.lgamma(nu + 0.5 * d)
                fall = fall + 0.5 * d * math.log(2.0 * math.pi * nu)
            shares.append(d * log_length + math.log(volume) - minimum(fall, 2.0 * _FAINTEST + 30.0))
        # The slowest ring stands for all slower waves, so it takes what those would have.
        slowest = log(minimum(1.0, exp(shares[0])))
        return [slowest, *shares[1:]]

    def precision_root(self, *linked: Any, **_: Any) -> PrecisionRoot:
        log_sd, log_length = linked
        counts, every = self._counts.tolist(), np.arange(self.size)
        logs = [
            minimum(0.5 * (math.log(count) - share), _FAINTEST) - log_sd
            for share, count in zip(self._log_shares(log_length), counts, strict=True)
        ]
        log_scale = sum(2.0 * count * each for count, each in zip(counts, logs, strict=True))
        log_scale, ones = log_scale - self.size * HALF_LOG_TWO_PI, np.ones(self.size)
        factors = list(map(exp, logs))
        return PrecisionRoot(every, every, ones, self._ring_of.repeat(2), factors, log_scale)

    def correlation(self, distances: Array) -> Array:
        """At distances in lengths."""
        if self._nu == math.inf:
            return np.exp(-0.5 * distances**2)
        r = math.sqrt(2.0 * self._nu) * distances
        return (1.0 + r + (self._nu > 2) * r * r / 3.0) * np.exp(-r)

    def contribution(self, inputs: Waves, effects: Array, linked: Sequence[Array]) -> Array:
        """Beyond the waves' reach, a row gets the process given its value at the nearest point."""
        values = inputs.columns @ effects
        for row in np.flatnonzero(inputs.beyond.any(axis=1)):
            distance = np.linalg.norm(inputs.beyond[row]) * self._state["diameter"]
            kept = self.correlation(distance * np.exp(-linked[1]))
            side = np.sign(inputs.beyond[row]).astype(int).tolist()
            fresh = np.exp(linked[0]) * self.noise(linked, *side).standard_normal(len(kept))
            values[row] = kept * values[row] + np.sqrt(1.0 - kept**2) * fresh * inputs.Z[row]
        return values

    def flaw(self, reported: Sequence[Array]) -> str | None:
        lengths = np.quantile(reported[1], [_RARE, 0.5, 1.0 - _RARE])
        shares = np.exp(self._log_shares(np.log(lengths)))
        if (missed := 1.0 - shares.sum(axis=0)[0]) <= _MISSED:
            return None
        wanted = min(MOST_COLUMNS, 2 * self.size + 2 * self.size * (self._dimension > 1))
        cure = f"Add k={wanted} to the term" if wanted > 1.2 * self.size else "Use s() or ar1()"
        return (
            f"{self.name} has too few basis functions for a length as short as {lengths[0]:.3g}, "
            f"where they miss {missed:.0%} of its variance. {cure}"
        )


def _rings(count: int, dimension: int) -> tuple[Array, Array, np.ndarray]:
    """Their radii, the volumes that they stand for, and their numbers of directions.

    They are evenly spaced in u = reach · ω / 2π + crowding · log(1 + ω / lowest), from 0.
    """
    pace = _REACH[dimension - 1] / (2.0 * math.pi)
    goals = np.arange(count) + 0.5
    radii: Any = np.zeros(count)
    for _ in range(60):
        slopes = pace + _CROWDING / (_LOWEST_FREQUENCY + radii)
        places = pace * radii + _CROWDING * np.log1p(radii / _LOWEST_FREQUENCY)
        radii = radii + (goals - places) / slopes
    surfaces = (2.0, 2.0 * math.pi, 4.0 * math.pi)[dimension - 1] * radii ** (dimension - 1)
    across = pace * radii
    counts = (1.0 + 0 * across, 1.0 + math.pi * across, 2.0 + 2.0 * math.pi * across * (1 + across))
    return radii, surfaces / slopes, np.ceil(counts[dimension - 1]).astype(int)


def _directions(count: int, dimension: int, ring: int) -> Array:
    """Evenly spread over half of all directions, and turned a little from ring to ring."""
    golden = math.pi * (3.0 - math.sqrt(5.0))
    if dimension == 1:
        return np.ones((1, 1))
    if dimension == 2:
        angles = math.pi * np.arange(count) / count + golden * ring
        return np.column_stack([np.cos(angles), np.sin(angles)])
    heights, turns = (np.arange(count) + 0.5) / count, golden * (np.arange(count) + 7 * ring)
    flat = np.sqrt(1.0 - heights**2)
    spiral = np.column_stack([flat * np.cos(turns), flat * np.sin(turns), heights])
    sizes, axes = np.linalg.eigh(3.0 * spiral.T @ spiral / count)
    return spiral @ (axes / np.sqrt(sizes)) @ axes.T
