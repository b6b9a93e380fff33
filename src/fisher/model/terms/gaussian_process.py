"""A Gaussian process, gp(x) or gp(x, z), as a sum of waves with normal amplitudes.

A kernel is the integral of cos(ω · distance) over its spectral density (Bochner). A quadrature of
that integral gives each frequency ω a sine and a cosine, and only their variances depend on the
sd and the length. The frequencies lie on rings that crowd towards 0, so that long lengths are right
too. Short ones need enough rings, which ``flaw`` checks after the fit, and ``overlooked`` where
the waves are so few that the fit took a fast pattern for noise.

Distances are in diameters of the fitted rows. With a length for each column they are in the
columns' ranges, and the frequencies lie on a lattice. Within groups, each has its own amplitudes.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fisher.kernels.tracing.functions import HALF_LOG_TWO_PI, exp, log, log1p, minimum
from fisher.kernels.tracing.graph import Value
from fisher.model.distributions import Distribution
from fisher.model.layout import Scalar
from fisher.model.terms.exponential_process import ExponentialProcess
from fisher.model.terms.frequencies import LATTICE_REACH, LONGEST, REACH, lattice, most_rings, rings
from fisher.model.terms.places import distinct_rows, learn_extent, length_block
from fisher.model.terms.term import (
    CalledTerm,
    FormulaTerm,
    Given,
    Loadings,
    PrecisionRoot,
    Residuals,
    Scales,
    State,
    sd_block,
    whole_option,
)
from fisher.support.arrays import Array, Indices

# Each one's smoothness, ν.
_KERNELS = {"exp_quad": math.inf, "matern52": 2.5, "matern32": 1.5}
MOST_COLUMNS = 800
# By dimension: the default number of columns, for the squared exponential and for the rougher ones.
# There are more with a length for each column, and fewer along a line within groups.
_COLUMNS = (56, 96), (240, 320), (300, 400)
_LATTICE_COLUMNS, _WITHIN_COLUMNS = (320, 440), (40, 72)
# The share of the variance that the waves may miss, in all but this share of the posterior.
_MISSED, _RARE = 0.02, 0.05
# A wave's sd stops falling at e to minus this, times the process's.
_FAINTEST = 12.0
# The log odds that residuals must give a short length, beyond what its prior takes away.
_DECISIVE = 5.0
# For the comparison with the exact kernel: the lengths; the ratios of sd² to the noise's variance;
# by dimension, the cells that rows are pooled in; the share of the length's posterior that may
# move; and by how many sds the noise may grow.
_LENGTHS, _RATIOS = np.geomspace(2.0, 1e-4, 45), np.geomspace(1e-4, 1e8, 70)
_MOST_CELLS, _MOVED, _INFLATED = (160, 400, 400), 0.2, 0.3
# Groups are so far apart that no length reaches from one to another.
_APART = 100.0


class Waves(NamedTuple):
    """Rows as a Gaussian process takes them: ``columns`` of sines and cosines at the ``points``.

    A point out of the waves' reach has the columns of the nearest one within it, and ``beyond``
    (rows, dimensions) leads from there to the point.
    """

    groups: Indices
    columns: Array
    points: Array
    beyond: Array
    Z: Array


class GaussianProcess(FormulaTerm):
    variables: ClassVar[range] = range(1, 4)
    options: ClassVar[Mapping[str, Any]] = {
        "k": None,
        "kernel": "exp_quad",
        "iso": True,
        "by": None,
        "|": None,
    }

    def __init__(self, name: str, state: State, scales: Scales) -> None:
        self.name, self._state, self._nu = name, state, _KERNELS[state["kernel"]]
        self._dimension = d = len(state["centre"])
        self._groups, self._is_lattice = state.get("groups", 0), "ranges" in state
        self._bands = (lattice if self._is_lattice else rings)(state["rings"], d)
        self._counts = np.bincount(self._bands.band_of)
        # One process has so many effects.
        self._width, self.is_trend = 2 * len(self._bands.band_of), not self._groups
        self.shape = (self._groups, self._width) if self._groups else (self._width // 2, 2)
        self._units = state["ranges"] if self._is_lattice else np.array([state["diameter"]])
        lengths = [length_block(name, state["diameter"], d)]
        if self._is_lattice:
            own = zip(state["names"], self._units.tolist(), strict=True)
            lengths = [length_block(f"{name}[{x}]", unit * math.sqrt(d), d) for x, unit in own]
        self.blocks: Sequence[Scalar] = sd_block(name, scales.unit / state["size"]), *lengths

    @classmethod
    def variant(cls, settings: Mapping[str, Any]) -> type[CalledTerm]:
        return ExponentialProcess if settings.get("kernel") == ExponentialProcess.kernel else cls

    @classmethod
    def is_isotropic(cls, options: Mapping[str, Any]) -> bool:
        return bool(options["iso"])

    @classmethod
    def learn(cls, given: Given, options: Mapping[str, Any]) -> State:
        (_, d), kernel = given.values.shape, options["kernel"]
        if kernel not in _KERNELS:
            kernels = ", ".join([*_KERNELS, ExponentialProcess.kernel])
            raise ValueError(f"kernel must be one of {kernels}, in quotation marks")
        state, is_lattice = learn_extent(given, options), d > 1 and not options.get("iso", True)
        columns = _WITHIN_COLUMNS if d == 1 and state["groups"] else _COLUMNS[d - 1]
        most = (_LATTICE_COLUMNS if is_lattice else columns)[kernel != "exp_quad"]
        most = most if options["k"] is None else whole_option(options, "k", 10, MOST_COLUMNS)
        if not is_lattice:
            return state | {"rings": most_rings(most, d)}
        if d > 2:
            raise ValueError(
                "iso=FALSE takes two columns. For three, put them in comparable units, or add "
                "processes, as in gp(x, z, iso=FALSE) + gp(w)"
            )
        if not (ranges := np.ptp(given.values, axis=0)).all():
            raise ValueError(f"{options['names'][ranges.argmin()]!r} has one value in every row")
        return state | {"rings": max(2, most >> d), "ranges": ranges, "names": options["names"]}

    def inputs(self, given: Given) -> Waves:
        points = (given.values - self._state["centre"]) / self._units
        radius = 0.5 * REACH[self._dimension - 1]
        near = points * radius / np.linalg.norm(points, axis=1, keepdims=True).clip(radius)
        if self._is_lattice:
            near = points.clip(-0.5 * LATTICE_REACH, 0.5 * LATTICE_REACH)
        return Waves(given.groups, self._waves(near) * given.Z, points, points - near, given.Z)

    def _waves(self, points: Array) -> Array:
        phases = points @ self._bands.frequencies.T
        return np.stack([np.cos(phases), np.sin(phases)], axis=2).reshape(len(points), self._width)

    def loadings(self, inputs: Waves) -> Loadings:
        if not self._groups:
            return Loadings(inputs.columns)
        return Loadings(
            inputs.columns, self._width * inputs.groups[:, None] + np.arange(self._width)
        )

    def _log_shares(self, *log_lengths: Value) -> list[Value]:
        """The log of each band's share of the variance."""
        nu, d, shares = self._nu, self._dimension, []
        logs = [x - math.log(unit) for x, unit in zip(log_lengths, self._units, strict=True)]
        if self._is_lattice:
            logs = [minimum(each, math.log(LONGEST)) for each in logs]
        squares, log_volume = [exp(2.0 * each) for each in logs], sum(logs) * (d // len(logs))
        for sizes, volume in zip(self._bands.sizes.tolist(), self._bands.volumes, strict=True):
            square = sum(size * size * each for size, each in zip(sizes, squares, strict=True))
            if nu == math.inf:
                fall = 0.5 * square + d * HALF_LOG_TWO_PI
            else:
                fall = (nu + 0.5 * d) * log1p(square * (0.5 / nu))
                fall = fall + math.lgamma(nu) - math.lgamma(nu + 0.5 * d)
                fall = fall + 0.5 * d * math.log(2.0 * math.pi * nu)
            shares.append(log_volume + math.log(volume) - minimum(fall, 2.0 * _FAINTEST + 30.0))
        # The slowest band stands for all slower waves, so it takes what those would have.
        slowest = log(minimum(1.0, exp(shares[0])))
        return [slowest, *shares[1:]]

    def precision_root(self, *linked: Any, **_: Any) -> PrecisionRoot:
        logs, every = self._log_factors(*linked), np.arange(self.size)
        copies = max(1, self._groups)
        log_scale = sum(
            2.0 * copies * n * x for n, x in zip(self._counts.tolist(), logs, strict=True)
        )
        log_scale, ones = log_scale - self.size * HALF_LOG_TWO_PI, np.ones(self.size)
        which = np.tile(self._bands.band_of.repeat(2), copies)
        return PrecisionRoot(every, every, ones, which, list(map(exp, logs)), log_scale)

    def _log_factors(self, log_sd: Value, *log_lengths: Value) -> list[Value]:
        """For each band, minus the logarithm of its amplitudes' sd."""
        return [
            minimum(0.5 * (math.log(count) - share), _FAINTEST) - log_sd
            for share, count in zip(self._log_shares(*log_lengths), self._counts, strict=True)
        ]

    def correlation(self, distances: Array) -> Array:
        """The kernel's correlation at these distances, which are in units of the length."""
        if self._nu == math.inf:
            return np.exp(-0.5 * distances**2)
        r = math.sqrt(2.0 * self._nu) * distances
        return (1.0 + r + (self._nu > 2) * r * r / 3.0) * np.exp(-r)

    def contribution(self, inputs: Waves, effects: Array, linked: Sequence[Array]) -> Array:
        """The process at each row.

        Beyond the waves' reach it is drawn given its value at the nearest point within it.
        """
        values = np.empty((len(inputs.columns), effects.shape[1]))
        for group in np.unique(inputs.groups).tolist():
            own = inputs.groups == group
            values[own] = inputs.columns[own] @ self._amplitudes(group, effects, linked)
        for row in np.flatnonzero(inputs.beyond.any(axis=1)):
            apart = (inputs.beyond[row] * self._units)[:, None] * np.exp(-np.array(linked[1:]))
            kept = self.correlation(np.linalg.norm(apart, axis=0))
            keys = np.sign(inputs.beyond[row]).astype(int).tolist()
            keys += [int(inputs.groups[row])] * bool(self._groups)
            fresh = np.exp(linked[0]) * self.noise(linked, *keys).standard_normal(len(kept))
            values[row] = kept * values[row] + np.sqrt(1.0 - kept**2) * fresh * inputs.Z[row]
        return values

    def _amplitudes(self, group: int, effects: Array, linked: Sequence[Array]) -> Array:
        """A group's amplitudes of the waves. A new group's are drawn from their prior."""
        if group >= 0:
            return effects[group * self._width :][: self._width]
        sds = np.exp(-np.array(self._log_factors(*linked)))[self._bands.band_of.repeat(2)]
        return sds * self.noise(linked, group, 2).standard_normal(sds.shape)

    def _missed(self, lengths: Array) -> Array:
        """The share of the variance that is in faster waves than these, at (lengths, count)."""
        return 1.0 - np.exp(self._log_shares(*np.log(lengths))).sum(axis=0)

    def flaw(self, reported: Sequence[Array]) -> str | None:
        lengths = np.array(reported[1:])
        if (missed := np.quantile(self._missed(lengths), 1.0 - _RARE)) <= _MISSED:
            return None
        short = np.quantile(lengths, _RARE, axis=1)
        return (
            f"{self.name} has too few basis functions for a length as short as "
            f"{short[(short / self._units).argmin()]:.3g}, where they miss {missed:.0%} of its "
            f"variance. {self._cure(2.0 * self._width * min(2, self._dimension))}"
        )

    def overlooked(self, inputs: Waves, residuals: Callable[[], Residuals]) -> str | None:
        """A message if the residuals show a pattern too fast for the waves, or else None.

        Without fast waves nothing pulls towards short lengths, so the posterior can lack its main
        mode. That is looked for in the residuals, and then with the exact kernel.
        """
        if not any(block.size for block in self.blocks[1:]):
            return None
        unit, (effects, scores, weights, _) = self._units[0], residuals()
        Z, kept = inputs.Z[:, 0], inputs.Z[:, 0] != 0
        weights = weights.clip(0.05 * weights[kept].clip(1e-100).mean())
        # Groups lie far apart along a further axis.
        points = np.column_stack([inputs.points, _APART * inputs.groups])[kept]
        rows = points, (scores * Z)[kept], (weights * Z * Z)[kept]
        priors = _log_prior(self.blocks[1], _LENGTHS * unit)
        shortest = _LENGTHS[self._missed(np.outer(self._units, _LENGTHS)) <= _MISSED].min(
            initial=1.0
        )
        # With a length for each column, a pattern may run along one alone.
        views = [points, *(points[:, [j, -1]] for j in range(self._dimension * self._is_lattice))]
        found = (_length_of_likeness(x, rows[1], priors - priors.max(), shortest) for x in views)
        if not (length := max(found) or self._exact_length(rows, effects, priors, shortest)):
            return None
        wanted = self._width * max(2.0, 1.5 * shortest / length) ** self._dimension
        size = (
            f"{length:.2g} times a column's range" if self._is_lattice else f"{length * unit:.2g}"
        )
        return (
            f"{self.name} has too few basis functions for a pattern in the residuals, at a length "
            f"of about {size}. {self._cure(wanted)}"
        )

    def _exact_length(
        self, rows: tuple[Array, Array, Array], effects: Array, priors: Array, shortest: float
    ) -> float:
        """The exact kernel's likeliest length, if the waves give another posterior; or else 0.

        Both posteriors take the rows' working responses for normal, so those errors cancel. They
        are of as many groups as need no pooling, and have one length for all columns.
        """
        most, places = (
            _MOST_CELLS[self._dimension - 1],
            np.sort(rows[0][distinct_rows(rows[0])[0], -1]),
        )
        taken = (rows[0][:, -1] < np.append(places, np.inf)[min(most, len(places))]) | (
            rows[0][:, -1] == places[0]
        )
        points, scores, weights = (each[taken] for each in rows)
        width, (firsts, cells) = 1e-4, distinct_rows(points)
        while len(firsts) > most:
            firsts, cells = distinct_rows(np.floor(points / (width := 1.4 * width)))
        roots, waves = np.sqrt(np.bincount(cells, weights)), self._waves(points[firsts, :-1])
        groups = np.rint(points[firsts, -1] / _APART).astype(int)
        fitted = (waves * effects.reshape(-1, self._width)[groups]).sum(axis=1)
        pooled = np.bincount(cells, scores) / roots
        y, within = roots * fitted + pooled, scores**2 @ (1 / weights) - pooled @ pooled
        distances = np.linalg.norm(points[firsts, None] - points[firsts], axis=2)

        def log_evidence(sizes: Array, axes: Array) -> tuple[float, float]:
            """The log evidence from a kernel's eigensystem, and the noise's mean log variance."""
            both, ratios = np.array([y, roots]), _RATIOS / (roots**2).mean()
            along, growth = both @ axes, ratios[:, None] * sizes.clip(0.0)
            products = both @ both.T - np.einsum(
                "ak,rk,bk->rab", along, 1 - 1 / (1 + growth), along
            )
            (yy, yc), (_, cc) = products.transpose(1, 2, 0)
            cc, free = cc.clip(1e-300), len(points) - 1
            noise = (yy - yc**2 / cc + within).clip(1e-300) / free
            logs = -0.5 * (np.log1p(growth).sum(axis=1) + np.log(cc) + free * np.log(noise))
            logs += _log_prior(self.blocks[0], np.sqrt(ratios * noise))
            return np.logaddexp.reduce(logs), _shares(logs) @ np.log(noise)

        tried = np.flatnonzero(
            (0.5 * np.ptp(points[:, :-1]) / len(firsts) < _LENGTHS) & (priors > -1e300)
        )
        if not len(tried):
            return 0.0
        found, waves = np.empty((len(tried), 2, 2)), roots[:, None] * waves
        shares = (
            np.exp(self._log_shares(*np.log(np.outer(self._units, _LENGTHS[tried])))).T
            / self._counts
        )
        for at, (length, own) in enumerate(zip(_LENGTHS[tried], shares, strict=True)):
            root = waves * own[self._bands.band_of].repeat(2) ** 0.5
            if self._groups:
                found[at] = log_evidence(
                    *np.linalg.eigh(root @ root.T * np.equal.outer(groups, groups))
                )
            else:
                axes, sizes, _ = np.linalg.svd(root, False)
                found[at] = log_evidence(sizes**2, axes)
            if length < 3.0 * shortest or self._nu < math.inf:
                kernel = self.correlation(distances / length) * np.outer(roots, roots)
                found[at, 1] = log_evidence(*np.linalg.eigh(kernel))
        logs, noises = found.T
        ours, exact = map(_shares, logs + priors[tried])
        # What the waves miss passes for noise. This is in posterior sds.
        inflation = (ours @ noises[0] - exact @ noises[1]) * math.sqrt(0.5 * len(points))
        differs = (exact - ours).clip(0.0).sum() > _MOVED or inflation > _INFLATED
        return float(_LENGTHS[tried][exact.argmax()]) if differs else 0.0

    def _cure(self, wanted: float) -> str:
        wanted = min(MOST_COLUMNS, round(wanted))
        more = f"Add k={wanted} to the term, or use" if wanted > 1.2 * self._width else "Use"
        return f"{more} s(), or for a series ar1()"


def _shares(logs: Array) -> Array:
    return np.exp(logs - np.logaddexp.reduce(logs))


def _log_prior(block: Scalar, values: Array) -> Array:
    """A block's log prior density in the logs of these values. A constant is taken to be flat."""
    if not isinstance(block.prior, Distribution):
        return 0.0 * values
    values, (lower, upper) = values / block.unit, block.prior.support()
    with np.errstate(all="ignore"):
        logs = block.prior.log_density(values) + np.log(values)
    return np.where((lower < values) & (values < upper), logs, -1e300)


def _length_of_likeness(points: Array, scores: Array, priors: Array, shortest: float) -> float:
    """A length below ``shortest`` at which scores are correlated, by more than its prior outweighs.

    The test sums the products of two scores in one cell of a grid. It gives 0 if there is none.
    """
    # Rows at one place are pooled, since what they alone share is no curve.
    firsts, at = distinct_rows(points)
    points, pooled, odds = points[firsts], np.bincount(at, scores), {0.0: _DECISIVE}
    pooled = pooled / (np.abs(pooled).max() or 1.0)
    for length, prior in zip(_LENGTHS[::2].tolist(), priors[::2], strict=True):
        if length < shortest:
            cells = distinct_rows(np.floor(points / (2.0 * length)))[1]
            total, variance = (
                (np.bincount(cells, each) ** 2).sum() - (each**2).sum()
                for each in (pooled, pooled**2)
            )
            odds[length] = prior + max(total, 0.0) ** 2 / (4.0 * max(variance, 1e-9))
    return max(odds, key=odds.__getitem__)
