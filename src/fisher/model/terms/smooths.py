"""Penalised smooths: s(x), s(x, z) and te(x, z), on the bases that mgcv uses (Wood, 2017).

The effects multiply columns in which each penalty is diagonal. What no penalty touches, such as a
straight line, is left to coefficients, and over the fitted rows the columns are orthogonal to it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fisher.kernels.tracing.functions import HALF_LOG_TWO_PI, exp, log
from fisher.model.terms import stiffness
from fisher.model.terms.places import distinct_rows
from fisher.model.terms.term import (
    FormulaTerm,
    Given,
    Loadings,
    PrecisionRoot,
    Residuals,
    Scales,
    State,
    row_shares,
    sd_block,
    whole_option,
)
from fisher.support.arrays import Array
from fisher.support.thresholds import STIFF_EVIDENCE, STIFF_MOVE, STIFF_TYPICAL_MOVE

MOST_COLUMNS = 400
# Given sd, a curve's bends have a root mean square of so many sds. Nearly all of that is in its
# slowest bend, so a curve with several needs this much.
_BENDS_PER_SD = 10.0
# A thin plate spline is built on at most so many of the different rows, times its dimension.
_KNOTS, _PIECE_ROWS = 150, 512
# A default basis doubles until it has so many columns, and always leaves each so many observations.
_MOST_GROWN, _ROWS_PER_COLUMN = 240, 2
# A basis is judged against one with four times its columns, or above so many with twice.
_FOURFOLD_UP_TO = 40
# By dimension: the least number of steps in which each column is cut, for pooling the rows.
_STEPS = 64, 16


class Basis(NamedTuple):
    """A smooth's ``columns`` at the rows' ``points``, already multiplied by their ``Z``."""

    columns: Array
    points: Array
    Z: Array


class Smooth(FormulaTerm):
    is_trend = has_reference_level = True
    variables: ClassVar[range] = range(1, 3)
    options: ClassVar[Mapping[str, Any]] = {"k": None, "bs": "tp", "knots": None, "by": None}

    def __init__(self, name: str, state: State, scales: Scales) -> None:
        self.name, self._state, self.shape = name, state, (state["penalties"].shape[1], 1)
        parts = [f"{name}[{each}]" for each in state["names"]] if self._is_tensor else [name]
        self.blocks = [sd_block(part, scales.unit, first=-2.0) for part in parts]

    @property
    def _is_tensor(self) -> bool:
        return len(self._state["penalties"]) > 1

    @classmethod
    def is_isotropic(cls, options: Mapping[str, Any]) -> bool:
        return True

    @classmethod
    def unpenalised(cls, count: int, options: Mapping[str, Any]) -> list[tuple[int, ...]]:
        return [(), *((j,) for j in range(count) if options["bs"] != "cc")]

    @classmethod
    def learn(cls, given: Given, options: Mapping[str, Any]) -> State:
        x = given.values
        state = {"names": options["names"], "centre": x.mean(axis=0)} | cls._learn(x, options)
        if options["k"] is None:
            state["default k"] = _sizes(state)
        shares = row_shares(given, options)
        # ``vectors`` take the raw basis to the penalised columns.
        vectors, penalties = state.pop("vectors"), state["penalties"]
        powers = cls.unpenalised(x.shape[1], options)
        state["powers"] = np.array([[j in own for j in range(x.shape[1])] for own in powers])
        state["weights"] = np.vstack([vectors, np.zeros((len(powers), vectors.shape[1]))])
        columns, lines = _columns(x, state), _lines(x, state)
        roots = np.sqrt(shares)[:, None]
        slopes = np.linalg.lstsq(roots * lines, roots * columns)[0]
        variance = shares @ (columns - lines @ slopes) ** 2 @ (1.0 / penalties.sum(axis=0))
        scale = _BENDS_PER_SD / np.sqrt(variance * (shares @ given.Z[:, 0] ** 2))
        return state | {"weights": scale * np.vstack([vectors, -slopes])}

    @classmethod
    def _learn(cls, x: Array, options: Mapping[str, Any]) -> State:
        kind, dimension = options["bs"], x.shape[1]
        if kind not in ("tp", "cr", "cc") or (dimension > 1 and kind != "tp"):
            raise ValueError('bs must be "tp", or for one column "cr" or the cyclic "cc"')
        distinct = np.unique(x, axis=0) if dimension > 1 else np.unique(x)[:, None]
        k = _size(options["k"], 10 if dimension == 1 else 30, dimension + 2, len(distinct))
        if kind != "tp":
            state, (sizes, axes) = _cubic(distinct[:, 0], k, kind, options["knots"])
            own = slice(1 if kind == "cc" else 2, None)
            return state | {"vectors": axes[:, own], "penalties": sizes[None, own] / sizes[-1]}
        return _thin_plate(distinct, k, x.mean(axis=0))

    def inputs(self, given: Given) -> Basis:
        """The basis at each row. Under ``by``, one level's curve is zero in the others' rows."""
        columns, own = np.zeros((len(given.values), self.size)), given.Z[:, 0] != 0
        columns[own] = _columns(given.values[own], self._state) * given.Z[own]
        return Basis(columns, given.values, given.Z)

    def is_too_stiff(self, inputs: Basis, residuals: Callable[[], Residuals]) -> bool:
        own, dimension = inputs.Z[:, 0] != 0, inputs.points.shape[1]
        if not (own.any() and any(block.size for block in self.blocks)):
            return False
        effects, scores, weights, frequencies = residuals()
        Z, columns = inputs.Z[own, 0], math.prod(_sizes(self._state))
        times = 4 if columns <= _FOURFOLD_UP_TO else 2
        steps = max(_STEPS[dimension - 1], round((times * columns) ** (1 / dimension)))
        found = inputs.points[own], scores[own] * Z, weights[own] * Z * Z, frequencies[own]
        rows = stiffness.binned_rows(*found, steps)
        ones = np.ones((len(rows.points), 1))
        cells = Given(rows.points, ones, np.zeros(len(ones), np.intp), ones)
        most = min(MOST_COLUMNS, rows.counts.sum() / _ROWS_PER_COLUMN)
        try:
            larger = self._larger(cells, None, times, most)
        except ValueError:  # One level's rows may lie on a line, or have too few values.
            larger = None
        if not larger:
            return False
        spline, supple = (
            stiffness.Spline(_lines(rows.points, x), _columns(rows.points, x), x["penalties"])
            for x in (self._state, larger)
        )
        change = stiffness.change_on(supple, spline, rows, spline.columns @ effects)
        if "default k" in self._state and change.typical > STIFF_TYPICAL_MOVE:
            return True
        return change.largest > STIFF_MOVE and change.evidence > STIFF_EVIDENCE

    def enlarged(self, given: Given, repeats: Array | None) -> State | None:
        if "default k" not in self._state:
            return None
        count = len(given.values) if repeats is None else repeats.sum()
        state = self._larger(given, repeats, 2, min(_MOST_GROWN, count / _ROWS_PER_COLUMN))
        return state and state | {"default k": self._state["default k"]}

    def growth(self) -> str:
        if (sizes := _sizes(self._state)) == self._state.get("default k", sizes):
            return ""
        return f"k=c({sizes[0]}, {sizes[1]})" if self._is_tensor else f"k={sizes[0]}"

    def _larger(self, given: Given, repeats: Array | None, times: int, most: float) -> State | None:
        """The state with up to so many ``times`` the columns, or None if there is no room."""
        state, sizes, x = self._state, _sizes(self._state), given.values
        margins = x.T[:, :, None] if self._is_tensor else [x]
        counts = [len(distinct_rows(each)[0]) if len(x) else 1 for each in margins]
        total = min(times, most / math.prod(sizes))
        # A tensor's margin with few values leaves its share to the other.
        factor = max(total ** (1 / len(sizes)), total / np.divide(counts, sizes).min())
        larger = [min(int(factor * k + 1e-9), n) for k, n in zip(sizes, counts, strict=True)]
        if math.prod(larger) < 1.2 * math.prod(sizes):
            return None
        options = {"names": state["names"], "repeats": repeats, "knots": None}
        if self._is_tensor:
            return self.learn(given, options | {"k": tuple(larger), "bs": tuple(state["kinds"])})
        if (kind := state["kinds"][0]) != "tp":
            knots = state["knots 0"]
            options["knots"] = float(min(knots[0], x.min())), float(max(knots[-1], x.max()))
        return self.learn(given, options | {"k": larger[0], "bs": kind})

    def loadings(self, inputs: Basis) -> Loadings:
        return Loadings(inputs.columns)

    def precision_root(self, *log_sds: Any, **_: Any) -> PrecisionRoot:
        penalties, factors = self._state["penalties"], [exp(-each) for each in log_sds]
        which, columns = penalties.nonzero()
        if self._is_tensor:
            squares = [factor * factor for factor in factors]
            log_scale = sum(
                0.5 * log(a * squares[0] + b * squares[1]) for a, b in penalties.T.tolist()
            )
        else:
            log_scale = 0.5 * float(np.log(penalties).sum()) - self.size * log_sds[0]
        values, constant = np.sqrt(penalties[which, columns]), self.size * HALF_LOG_TWO_PI
        rows = np.arange(len(which))
        return PrecisionRoot(rows, columns, values, which, factors, log_scale - constant)


class TensorSmooth(Smooth):
    """te(x, z): products of two cubic splines, each with its penalty, so units may differ."""

    variables: ClassVar[range] = range(2, 3)
    options: ClassVar[Mapping[str, Any]] = {"k": None, "bs": "cr", "by": None}

    @classmethod
    def is_isotropic(cls, options: Mapping[str, Any]) -> bool:
        return False

    @classmethod
    def unpenalised(cls, count: int, options: Mapping[str, Any]) -> list[tuple[int, ...]]:
        straight = [j for j, kind in enumerate(_pair(options["bs"])) if kind != "cc"]
        return [(), *((j,) for j in straight), *[(0, 1)] * (len(straight) == 2)]

    @classmethod
    def _learn(cls, x: Array, options: Mapping[str, Any]) -> State:
        state: State = {"kinds": []}
        sizes, axes = [], []
        for j, (k, kind) in enumerate(zip(_pair(options["k"]), _pair(options["bs"]), strict=True)):
            if kind not in ("cr", "cc"):
                raise ValueError('bs must be "cr", or the cyclic "cc"')
            distinct = np.unique(x[:, j])
            own, (values, vectors) = _cubic(distinct, _size(k, 5, 3, len(distinct)), kind, None)
            values[: 1 if kind == "cc" else 2] = 0.0
            state["kinds"] += own["kinds"]
            state[f"knots {j}"] = own["knots 0"]
            sizes.append(values / values[values > 0][0])
            axes.append(vectors)
        penalties = np.reshape(np.meshgrid(*sizes, indexing="ij"), (2, -1))
        if (kept := penalties.any(axis=0)).sum() > MOST_COLUMNS:
            raise ValueError(f"the product of the two k may be at most {MOST_COLUMNS}")
        return state | {"vectors": np.kron(*axes)[:, kept], "penalties": penalties[:, kept]}


def _sizes(state: State) -> list[int]:
    """The k of a basis, or of each margin of a tensor."""
    if state["kinds"] == ["tp"]:
        return [state["penalties"].shape[1] + state["knots 0"].shape[1] + 1]
    return [len(state[f"knots {j}"]) for j in range(len(state["kinds"]))]


def _pair(option: Any) -> Sequence[Any]:
    if isinstance(option, tuple) and len(option) != 2:
        raise ValueError("k and bs take one value, or one for each of the two columns")
    return option if isinstance(option, tuple) else (option, option)


def _size(given: Any, default: int, least: int, distinct: int) -> int:
    """The size k of a basis: as given, or the default but at most the number of distinct values."""
    if distinct < least:
        raise ValueError(
            f"a smooth needs at least {least} different values, and there are {distinct}. Use the "
            "column as it is, or as a factor"
        )
    if given is None:
        return min(default, distinct)
    if (k := whole_option({"k": given}, "k", least, MOST_COLUMNS)) > distinct:
        raise ValueError(f"k is {k}, but there are only {distinct} distinct values. Lower k")
    return k


def _thin_plate(distinct: Array, k: int, centre: Array) -> State:
    """A thin plate basis: the k leading eigenvectors of the radial functions, less any plane."""
    count = min(len(distinct), max(_KNOTS * distinct.shape[1], 3 * k))
    span = float(np.linalg.norm(np.ptp(distinct, axis=0)))
    if distinct.shape[1] == 1:
        knots, shares = _knots_along(distinct[:, 0], count)
    else:
        chosen = np.random.default_rng(0).permutation(len(distinct))[:count]
        knots, shares = distinct[chosen], np.ones(count)
    knots, roots = (knots - centre) / span, np.sqrt(shares / shares.mean())[:, None]
    plane = np.column_stack([np.ones(len(knots)), knots])
    if np.linalg.matrix_rank(plane, tol=1e-7) < plane.shape[1]:
        raise ValueError("its columns lie on one line, or differ too much in units. Try te()")
    sizes, axes = np.linalg.eigh(roots * _radial(knots, knots) * roots.T)
    axes, leading = roots * axes, np.argsort(-np.abs(sizes))[:k]
    free = np.linalg.qr(axes[:, leading].T @ plane, "complete")[0][:, plane.shape[1] :]
    penalties, turn = np.linalg.eigh(free.T * sizes[leading] @ free)
    vectors = axes[:, leading] @ free @ turn / np.sqrt(penalties.clip(1e-14 * penalties[-1]))
    state = {"kinds": ["tp"], "knots 0": knots, "span": span}
    return state | {"vectors": vectors, "penalties": np.ones((1, len(penalties)))}


def _knots_along(values: Array, count: int) -> tuple[Array, Array]:
    """About so many knots that stand for these sorted values, and how many each stands for.

    Runs of values are short in rank and in length, so that a long tail keeps its knots. With those
    weights, the knots give the eigenvectors that all the values would.
    """
    if len(values) <= count:
        return values[:, None], np.ones(len(values))
    places = np.linspace(0.0, 1.0, len(values)) + 0.5 * (values - values[0]) / np.ptp(values)
    runs = np.unique(np.floor(count * places), return_inverse=True)[1]
    sizes = np.bincount(runs).astype(float)
    return (np.bincount(runs, values - values[0]) / sizes + values[0])[:, None], sizes


def _radial(points: Array, knots: Array) -> Array:
    squares = sum(np.subtract.outer(a, b) ** 2 for a, b in zip(points.T, knots.T, strict=True))
    return squares * (np.sqrt(squares) if knots.shape[1] == 1 else np.log(squares + 1e-300))


def _cubic(distinct: Array, k: int, kind: str, ends: Any) -> tuple[State, tuple[Array, Array]]:
    """A cubic spline basis, by its values at k knots, and the eigensystem of its penalty ∫ f″²."""
    if ends is not None:
        is_pair = isinstance(ends, tuple) and len(ends) == 2 and str not in map(type, ends)
        if not (is_pair and -np.inf < ends[0] <= distinct[0] and distinct[-1] <= ends[1] < np.inf):
            raise ValueError("knots must be two ends that hold all the values, as in c(0, 24)")
        distinct = np.unique([*ends, *distinct])
    knots = np.quantile(distinct, np.linspace(0, 1, k))
    spline, widths = _spline(knots, kind), np.diff(knots)
    bends = spline(np.array([knots[:-1], knots[:-1] + 0.5 * widths, knots[1:]]), 2)
    penalty = np.einsum("s,p,spi,spj->ij", np.array([1.0, 4.0, 1.0]), widths, bends, bends)
    return {"kinds": [kind], "knots 0": knots}, np.linalg.eigh(penalty)


def _spline(knots: Array, kind: str) -> Any:
    from scipy.interpolate import CubicSpline  # slow to import

    if kind == "cr":
        return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    values = np.eye(len(knots) - 1)
    return CubicSpline(knots, np.vstack([values, values[:1]]), bc_type="periodic")


def _raw(x: Array, state: State) -> Array:
    """The raw basis at x. Beyond the knots, all but a cyclic spline go on in a straight line."""
    if state["kinds"] == ["tp"]:
        return _radial((x - state["centre"]) / state["span"], state["knots 0"])
    margins = []
    for j, kind in enumerate(state["kinds"]):
        knots = state[f"knots {j}"]
        inside = x[:, j] if kind == "cc" else x[:, j].clip(knots[0], knots[-1])
        spline = _spline(knots, kind)
        margins.append(spline(inside) + spline(inside, 1) * (x[:, j] - inside)[:, None])
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(x), -1), margins)


def _lines(x: Array, state: State) -> Array:
    spans = state.get("span") or [np.ptp(state[f"knots {j}"]) for j in range(x.shape[1])]
    return np.where(state["powers"], ((x - state["centre"]) / spans)[:, None], 1.0).prod(axis=2)


def _columns(x: Array, state: State) -> Array:
    found = np.empty((len(x), state["weights"].shape[1]))
    for first in range(0, len(x), _PIECE_ROWS):
        own = x[first : first + _PIECE_ROWS]
        basis = np.hstack([_raw(own, state), _lines(own, state)])
        found[first : first + _PIECE_ROWS] = basis @ state["weights"]
    return found
