"""The interface of a latent term: group effects, a smooth, a series or a map."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from fisher.kernels.tracing.graph import Value
from fisher.model.distributions import DEFAULT_VARIANCE, exponential
from fisher.model.layout import Block, Scalar
from fisher.model.links import LOG
from fisher.support.arrays import Array, Indices


class Loadings(NamedTuple):
    """A term's design matrix: row i adds Σₛ values[i, s] · effects[places[i, s]] to its predictor.

    Both are (rows, slots).

    Without ``places`` every row has a slot for each effect, as in a smooth.
    """

    values: Array
    places: Indices | None = None


class PrecisionRoot(NamedTuple):
    """A sparse matrix R, such that the effects u have the log density ``log_scale`` − ½ |R u|².

    Its entry e stands at (rows[e], columns[e]), and is values[e] · factors[which[e]]. Only the
    ``factors`` and ``log_scale`` depend on the hyperparameters. Entries at one place add up.
    """

    rows: Indices
    columns: Indices
    values: Array
    which: Indices
    factors: list[Value]
    log_scale: Value


class Residuals(NamedTuple):
    """A term's fitted ``effects``, with each row's score and weight there.

    Those are the slope of its log likelihood in the term's predictor, and minus the second
    derivative. Both include the row's frequency.
    """

    effects: Array
    scores: Array
    weights: Array
    frequencies: Array


class Term(ABC):
    """Normal effects with the mean zero, whose precision depends on the ``blocks``.

    The effects have the ``shape`` (levels, columns), and are numbered level by level. A term's
    ``inputs`` are a named tuple of arrays that have the data's rows along their first axis.
    ``linked`` are its blocks' values, one after another, as in ``Placed``.
    """

    name: str
    blocks: Sequence[Block]
    shape: tuple[int, int]
    # Whether it is a part of the mean that new data would share, and no random departure from that.
    is_trend = False
    # What a fit's heading calls its levels.
    level_kind: ClassVar[str] = "groups"
    # Keys for all of its ``noise``, which each simulated data set changes.
    stream: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def constraints(self) -> Array:
        """The effects are orthogonal to each row of this matrix, as when they sum to zero."""
        return np.empty((0, self.size))

    @abstractmethod
    def loadings(self, inputs: Any) -> Loadings:
        """The term's design matrix, for rows whose levels it was fitted to."""

    @abstractmethod
    def precision_root(self, *linked: Any, **_: Any) -> PrecisionRoot:
        """The root of the effects' prior precision, at the blocks' ``linked`` values.

        It is run on numbers and on symbols, and only the factors and the log scale may depend on
        them.
        """

    def sheared(self, coordinates: list[Value]) -> list[Value]:
        """The blocks' coordinates, from others that suit a sampler better.

        The Jacobian must be 1.
        """
        return coordinates

    def log_level_sds(self, coordinates: list[Value]) -> list[Value]:
        """The log sd of the term's overall level at these coordinates, if it is not one of its sds.

        Where that is large so is the intercept's, which gives the intercept a long tail.
        """
        return []

    def contribution(self, inputs: Any, effects: Array, linked: Sequence[Array]) -> Array:
        """What the term adds to the predictor, as (rows, draws), from ``effects`` as (size, draws).

        This is the rule for new data. A term that can meet levels it does not know extends it.
        """
        values, places = self.loadings(inputs)
        if places is None:
            return values @ effects
        # Here, so that reading a formula loads no compiler.
        from fisher.kernels.draws.loadings import add_loaded_effects

        found, places = np.zeros((len(values), effects.shape[1])), places.astype(np.intp, "C")
        effects = np.require(effects, float, ["C", "W"])
        add_loaded_effects(values.astype(float, "C"), places, effects, found)
        return found

    def noise(self, linked: Sequence[Array], *keys: int) -> np.random.Generator:
        """A generator for the effects of new levels or times.

        It is the same at every call, but differs for another term, key or set of draws.
        """
        texts = self.name.encode(errors="replace"), linked[0].tobytes()
        keys = *map(zlib.crc32, texts), *(key % 2**62 for key in keys), *self.stream
        return np.random.default_rng(keys)

    def flaw(self, reported: Sequence[Array]) -> str | None:
        """Why the term approximates the model badly at these draws of its parameters, or None."""
        return None

    def overlooked(self, inputs: Any, residuals: Callable[[], Residuals]) -> str | None:
        """Why the term approximates the model badly, as the fit's residuals show; or None."""
        return None

    def is_too_stiff(self, inputs: Any, residuals: Callable[[], Residuals]) -> bool:
        """Whether the residuals call for a larger basis, which would be another model."""
        return False

    def draw(self, rng: np.random.Generator, linked: Sequence[float]) -> Array:
        """Effects from the prior, shape (size,). Q u = Rᵀz gives u the precision Q = RᵀR.

        Each constraint settles a direction in which Q is flat. One effect of each is tied to zero,
        which keeps the system sparse, and then the effects are moved along those directions.
        """
        from scipy import sparse

        rows, columns, values, which, factors, _ = self.precision_root(*linked)
        entries, held = values * np.array(factors, float)[which], self.constraints
        scale = np.abs(entries).max()
        root = sparse.csr_array((entries / scale, (rows, columns)), (rows.max() + 1, self.size))
        ties = np.equal.outer(np.arange(self.size), np.abs(held).argmax(axis=1))
        factor = sparse_factor(root.T @ root + sparse.diags_array(1.0 * ties.any(axis=1)))
        effects = factor.solve(root.T @ rng.standard_normal(root.shape[0]))
        if len(held):
            flat = factor.solve(1.0 * ties)
            effects -= flat @ np.linalg.solve(held @ flat, held @ effects)
        return effects / scale


# What a term has learnt from the rows and from its matrix: numbers, text and arrays.
State = dict[str, Any]
_FITTED = "fitted times"


class Given(NamedTuple):
    """Rows as a formula hands them to a term. A label is its level's number, or negative if new."""

    # (rows, the term's variables).
    values: Array
    # (rows, columns): what multiplies the effects. Ones, unless they vary by something.
    Z: Array
    # The rows' groups, as in ar1(t | g); and (rows, variables) weights, as in mm().
    groups: Indices
    weights: Array


class Scales(NamedTuple):
    """The scales of a term's default priors.

    They are the predictor's ``unit``, the settings for group effects, and a coefficient's
    ``variance``.
    """

    unit: float = 1.0
    group_sd: float = 1.0
    lkj: float = 1.0
    variance: float = DEFAULT_VARIANCE


class CalledTerm(ABC):
    """A kind of term that a formula calls by name, such as s(x). It is rebuilt from its state.

    It is a ``FormulaTerm`` if it has latent effects. Otherwise it is a ``Block``, whose linked
    values multiply the columns that are its ``inputs``.
    """

    # What its variables are, and how many it may have. Ranks are labels in an order.
    takes: ClassVar[Literal["numbers", "ranks", "times", "labels"]] = "numbers"
    variables: ClassVar[range] = range(1, 2)
    # With their defaults. "by" and "|" stand for a column to vary by.
    options: ClassVar[Mapping[str, Any]] = {}
    # The option that names its matrix, if it has one.
    matrix: ClassVar[str] = ""
    # Whether its first effect at each level is one that users see.
    is_listed: ClassVar[bool] = False
    # Whether it stands after a bar, as in (1 | mm(g1, g2)); and whether without its options it is
    # then the plain (1 | g), whose name it shares.
    follows_bar: ClassVar[bool] = False
    extends_groups: ClassVar[bool] = False
    # Whether, beside the same term without ``by``, an ordered factor's first level gets no curve.
    has_reference_level: ClassVar[bool] = False
    # Whether a curve has a slope at every point.
    is_differentiable: ClassVar[bool] = True

    @abstractmethod
    def __init__(self, name: str, state: State, scales: Scales) -> None: ...

    @classmethod
    @abstractmethod
    def learn(cls, given: Given, options: Mapping[str, Any]) -> State:
        """The state that the term needs, such as its knots, from the fitted rows and its options.

        The options also hold its variables' "names", the rows' "repeats", any matrix itself, the
        "levels" of ranks, whether it is "within" groups, and whether the times are "dates".
        """

    @classmethod
    def variant(cls, settings: Mapping[str, Any]) -> "type[CalledTerm]":
        """The class that serves these options, or the state that was learnt under them."""
        return cls

    @classmethod
    def is_curve(cls) -> bool:
        """Whether its variables have an effect, and do not just say whose effects a row gets."""
        return cls.takes in ("numbers", "ranks")

    @classmethod
    def unpenalised(cls, count: int, options: Mapping[str, Any]) -> list[tuple[int, ...]]:
        """The products of its variables that it leaves to coefficients. () is the constant."""
        return []

    @classmethod
    def is_isotropic(cls, options: Mapping[str, Any]) -> bool:
        """Whether it measures distance alike along all its variables."""
        return False

    @classmethod
    def state_from(cls, given: Given, options: Mapping[str, Any]) -> State:
        """The state from ``learn``, and anything more that ``checked_inputs`` needs."""
        return cls.learn(given, options)

    def enlarged(self, given: Given, repeats: Array | None) -> State | None:
        """The state with a larger basis; None if the user chose its size, or it cannot grow."""
        return None

    def growth(self) -> str:
        """How its size is written, as in "k=20", if that has grown from the default; else ""."""
        return ""

    @abstractmethod
    def inputs(self, given: Given) -> Any: ...

    def checked_inputs(self, given: Given, state: State) -> Any:
        return self.inputs(given)

    def timeline(self) -> tuple[Indices, np.ndarray] | None:
        """For a series: the group's number, and the time or date, of each level that is listed."""
        return None

    def levels(self, labels: Sequence[str]) -> list[str]:
        """What ``group_effects`` calls its levels, given the labels of its variable or groups."""
        return list(labels)


class FormulaTerm(Term, CalledTerm):
    """A term that a formula calls by name, and that has latent effects."""

    @classmethod
    def state_from(cls, given: Given, options: Mapping[str, Any]) -> State:
        state = cls.learn(given, options)
        if cls.takes == "times" and not cls._has_rule_for_new_rows():
            state[_FITTED] = np.unique(np.column_stack([given.groups, given.values]), axis=0)
        return state

    @classmethod
    def _has_rule_for_new_rows(cls) -> bool:
        return cls.contribution is not Term.contribution

    def checked_inputs(self, given: Given, state: State) -> Any:
        """The rows' inputs.

        New levels and times are refused unless the term has its own ``contribution``, since they
        would get another's effect.
        """
        if not self._has_rule_for_new_rows():
            labels = given.values if self.takes == "labels" else given.groups
            is_new = bool((given.groups < 0).any() or (labels < 0).any())
            if (fitted := state.get(_FITTED)) is not None:
                both = np.vstack([fitted, np.column_stack([given.groups, given.values])])
                is_new = len(np.unique(both, axis=0)) > len(fitted)
            if is_new:
                raise ValueError(
                    "it has no rule for a level or a time that was not fitted. Leave such rows out"
                )
        return self.inputs(given)


def sd_block(label: str, unit: float, first: float = -1.0) -> Scalar:
    return Scalar(f"sd({label})", LOG, exponential(1.0), unit=unit, first=first)


def sparse_factor(matrix: Any) -> Any:
    """SuperLU's factorisation of a positive definite matrix, in an order that keeps it sparse."""
    from scipy.sparse.linalg import splu

    symmetric = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=symmetric)


def row_shares(given: Given, options: Mapping[str, Any]) -> Array:
    """Each row's share of all observations, so that aggregated and expanded rows give one model."""
    repeats = np.ones(len(given.values)) if options.get("repeats") is None else options["repeats"]
    return repeats / repeats.sum()


def whole_option(options: Mapping[str, Any], name: str, least: int, most: int) -> int:
    if options[name] not in range(least, most + 1):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}")
    return int(options[name])
