"""The coding of a table as a matrix: learnt once, then applied to any rows.

It is plain data, and applying it needs no formula, so a saved fit outlives changes to the parser.
"""

import base64
import json
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from fisher.formula.evaluation.bases import State, apply_basis, basis_size
from fisher.formula.evaluation.column_uses import column_uses
from fisher.formula.evaluation.columns import Header, Use, as_labels, as_numbers, select
from fisher.formula.evaluation.expressions import Expression, columns_in, evaluate, from_lists
from fisher.formula.evaluation.level_matching import match_levels
from fisher.formula.evaluation.missing import mark_missing, of_members, plainly_missing
from fisher.formula.evaluation.scaling import pieces
from fisher.formula.evaluation.tidy import Column, Tidy
from fisher.model.nonlinear import NonlinearMean, Tree, input_column, tree_from_lists
from fisher.model.terms.registry import KINDS
from fisher.model.terms.term import CalledTerm, Given, Scales, Term
from fisher.support.arrays import Array
from fisher.support.limits import check_size
from fisher.tables.cells import quote, quote_some

INTERCEPT = "Intercept"

T = TypeVar("T")
# Rows from ``Coding.select``, or those that were fitted.
Selected: TypeAlias = pd.DataFrame | Tidy


@dataclass(frozen=True)
class CodedVariable:
    """A variable of a formula, with what the fitted rows settled about its columns.

    ``kind`` is "number", "logical", "factor" (with ``levels``) or a basis (with ``state``).
    """

    label: str
    expression: Expression
    kind: str
    levels: list[str] = field(default_factory=list)
    state: State = field(default_factory=dict)

    @classmethod
    def factor(cls, label: str, expression: Expression, levels: list[str], values: Column) -> Self:
        """A factor with these levels. Its ``state`` lists the codes of any value labels.

        The state is empty if it is unknown how the levels were written, as in formats 1 and 2.
        """
        if not (values.has_labels or values.written or values.from_text):
            return cls(label, expression, "factor", levels)
        codes: list[Any] = [getattr(level, "code", None) for level in levels]
        has_names = any(getattr(level, "name", "") for level in levels)
        state = {"codes": codes if has_names and all(type(c) is float for c in codes) else []}
        return cls(label, expression, "factor", list(map(str, levels)), state)

    @property
    def unknown_column(self) -> str:
        """The x of mi(x) or me(x, se), and otherwise empty."""
        is_unknown = self.kind == "number" and self.expression[0] == "mi"
        return columns_in(self.expression)[0] if is_unknown else ""

    def match(self, values: Column) -> np.ndarray:
        """Each row's position among the different levels, or -1."""
        codes = dict(zip(self.levels, self.state.get("codes", ()), strict=False))
        levels = list(dict.fromkeys(self.levels))
        return match_levels(values, levels, list(codes.values()), as_written="codes" in self.state)

    def names(self, reduced: bool) -> list[str]:
        if self.kind == "number":
            return [self.label]
        if self.kind == "logical":
            return [self.label] if reduced else [f"{self.label}[FALSE]", f"{self.label}[TRUE]"]
        if self.kind != "factor":
            return [f"{self.label}[{k + 1}]" for k in range(basis_size(self.kind, self.state))]
        if reduced:
            return [f"{self.label}[T.{level}]" for level in self.levels[1:]]
        return [f"{self.label}[{level}]" for level in self.levels]

    def values(self, table: Tidy) -> Column:
        return evaluate(self.expression, table, self.label)

    def columns(self, table: Tidy) -> list[np.ndarray]:
        values = self.values(table)
        if self.kind == "factor":
            codes = self.codes(values)
            return [codes == code for code in range(len(self.levels))]
        x = as_numbers(values)
        if self.kind == "logical":
            return [1 - x, x]
        return [x] if self.kind == "number" else apply_basis(self.kind, self.state, x)

    def codes_or_new(self, values: Column) -> np.ndarray:
        """Each row's level number. A new label gets a negative code, the same in every table."""
        codes, labels = self.match(values), as_labels(values)
        if (new := codes < 0).any():
            own = [-1 - zlib.crc32(level.encode(errors="replace")) for level in labels.levels]
            codes = np.where(new, np.array([*own, -1])[labels.values], codes)
        return codes

    def codes(self, values: Column) -> np.ndarray:
        codes = self.match(values)
        if (codes < 0).any():
            at = int(codes.argmin())
            raise ValueError(
                f"{quote(self.label)} is {quote(values.cell(at))} in row {values.index[at]}, a "
                f"level that the model has not seen. Its levels are {quote_some(self.levels)}."
            )
        return codes


@dataclass(frozen=True)
class Grouping:
    """The coding of a grouping term such as (x | g).

    The columns of ``effects`` at ``positions`` have a coefficient for each level.

    A level is a combination of the ``factors``: level k has the label ``levels[k]`` in each.
    ``shared`` is the p of (1 |p| g).
    """

    factors: list[CodedVariable]
    effects: "Coding"
    positions: list[int]
    shared: str = ""

    @property
    def name(self) -> str:
        return ":".join(factor.label for factor in self.factors)

    @property
    def levels(self) -> list[str]:
        return list(map(":".join, zip(*(factor.levels for factor in self.factors), strict=True)))

    @property
    def terms(self) -> list[str]:
        return [self.effects.terms[at] for at in self.positions]

    @property
    def has_intercept(self) -> bool:
        return self.effects.has_intercept and self.positions[0] == 0

    def matrix(self, table: Selected) -> Array:
        return self.effects.matrix(table).take(self.positions, axis=1)

    def codes(self, table: Selected) -> np.ndarray:
        """Each row's level; -1 if that is new or missing, or if the table lacks its column."""
        if not all(name in table.columns for name in _columns_of(self.factors)):
            return np.full(len(table), -1, dtype=np.intp)
        known, found, table = [], [], Tidy.of(table)
        for factor in self.factors:
            known.append(pd.factorize(np.array(factor.levels, dtype=object))[0])
            found.append(factor.match(factor.values(table)))
        if len(found) == 1:
            return found[0]
        return pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(found))


@dataclass(frozen=True, eq=False)
class CodedTerm:
    """A term that is called by name, such as s(x), with the ``state`` that it has learnt.

    A smooth or a process is multiplied by that ``level``'s column of ``by``. A series has one run
    for each level of it, and so has a curve ``within`` it. ``effects`` are those before a bar. If
    ``omitted``, it adds nothing.
    """

    kind: str
    name: str
    variables: list[CodedVariable]
    by: CodedVariable | None
    weights: list[CodedVariable]
    effects: "Coding | None" = None
    level: int = 0
    state: dict[str, Any] = field(default_factory=dict)
    omitted: bool = False
    within: bool = False

    @property
    def traits(self) -> type[CalledTerm]:
        return KINDS[self.kind].variant(self.state)

    def term(self, scales: Scales) -> Any:
        return self.traits(self.name, self.state, scales)

    @cached_property
    def _unscaled(self) -> CalledTerm:
        return self.term(Scales())

    @property
    def is_curve(self) -> bool:
        return KINDS[self.kind].is_curve()

    @property
    def is_latent(self) -> bool:
        return issubclass(KINDS[self.kind], Term)

    @property
    def _multiplier(self) -> CodedVariable | None:
        return self.by if self.is_curve and not self.within else None

    @property
    def is_by_group(self) -> bool:
        return KINDS[self.kind].follows_bar or bool(self.by and not self._multiplier)

    @property
    def changing(self) -> list[CodedVariable]:
        """The variables that have an effect.

        The ``held`` ones only say whose effects a row gets.
        """
        own = [*self.variables, *filter(None, [self._multiplier])] if self.is_curve else []
        return [] if self.omitted else own + (self.effects.variables if self.effects else [])

    @property
    def held(self) -> list[CodedVariable]:
        own = [*self.variables, *filter(None, [self.by]), *self.weights]
        if self.is_curve:
            own = [self.by] if self.by and self.within else []
        return [] if self.omitted else own

    @property
    def levels(self) -> list[str]:
        """The names of the levels that ``group_effects`` lists."""
        if not KINDS[self.kind].is_listed:
            return []
        return self._unscaled.levels((self.by or self.variables[0]).levels)

    @property
    def timeline(self) -> tuple[np.ndarray, np.ndarray] | None:
        """For a series: the group's label, and the time, of each of the ``levels``."""
        if (found := self._unscaled.timeline()) is None:
            return None
        return np.array(self.by.levels if self.by else [""])[found[0]], found[1]

    def given(self, table: Tidy, held: Tidy) -> Given:
        def values(variable: CodedVariable) -> np.ndarray:
            column = variable.values(table if self.is_curve and variable is not self.by else held)
            if variable.kind != "factor":
                return as_numbers(column)
            is_closed = KINDS[self.kind].matrix or KINDS[self.kind].takes == "ranks"
            return variable.codes(column) if is_closed else variable.codes_or_new(column)

        Z: Array = np.ones((len(table), 1))
        groups = np.zeros(len(table), np.int64)
        if self.effects:
            Z = self.effects.matrix(table)
        elif self._multiplier:
            Z *= self._multiplier.columns(table)[self.level][:, None]
        elif self.by:
            groups = values(self.by)
        found = np.column_stack(list(map(values, self.variables))).astype(float)
        weights = np.column_stack(list(map(values, self.weights)) or [np.ones(found.shape)])
        return Given(found, Z, groups, weights)

    def given_to_learn(self, table: Tidy) -> Given:
        """The rows that its state is learnt from. One level's curve is learnt from all of them."""
        is_split = self.by is not None and self.by.kind == "factor" and not self.within
        return (replace(self, by=None) if is_split else self).given(table, table)

    @property
    def growth(self) -> str:
        return self._unscaled.growth()

    def enlarged(self, table: Tidy, repeats: Array | None) -> "CodedTerm":
        """The term with a larger basis for these fitted rows, or itself if it cannot have one."""
        state = self._unscaled.enlarged(self.given_to_learn(table), repeats)
        return replace(self, state=state) if state else self

    def inputs(self, table: Tidy, held: Tidy) -> Any:
        try:
            return (
                None
                if self.omitted
                else self._unscaled.checked_inputs(self.given(table, held), self.state)
            )
        except ValueError as error:
            raise ValueError(f"{quote(self.name)}: {error}") from None


@dataclass(frozen=True)
class CodedMean:
    """A nonlinear mean, whose ``tree`` numbers the ``inputs``."""

    tree: Tree
    inputs: list[CodedVariable]

    @property
    def expression(self) -> NonlinearMean:
        return NonlinearMean(self.tree)


@dataclass(frozen=True)
class Coding:
    """How a predictor's variables become the columns of its design matrix.

    Each of the ``blocks`` multiplies out some (variable, reduced) pairs, where a reduced factor
    omits its first level. The empty block is the intercept.

    ``others`` are the codings of the predictors besides the main one, by their parameters' names.
    The ``prefix`` stands before each of their terms, as in sigma_x. ``companions`` are those of the
    response that predictions need: the bounds of truncation, and standard errors. The level of
    ``strata`` goes to the likelihood, and has no coefficient. With a ``nonlinear`` mean there are
    no blocks, and the curve's parameters are among the ``others``.
    """

    variables: list[CodedVariable]
    blocks: list[tuple[tuple[int, bool], ...]]
    offsets: list[CodedVariable] = field(default_factory=list)
    groups: list[Grouping] = field(default_factory=list)
    trial_count: CodedVariable | None = None
    others: dict[str, "Coding"] = field(default_factory=dict)
    prefix: str = ""
    latent: list[CodedTerm] = field(default_factory=list)
    companions: dict[str, CodedVariable] = field(default_factory=dict)
    strata: CodedVariable | None = None
    nonlinear: CodedMean | None = None
    # The called terms that have no latent effects, such as mo(k).
    parametric: list[CodedTerm] = field(default_factory=list)

    @property
    def curve_parameters(self) -> list[str]:
        return self.nonlinear.expression.parameters if self.nonlinear else []

    @property
    def curve_inputs(self) -> list[CodedVariable]:
        return self.nonlinear.inputs if self.nonlinear else []

    @property
    def shared_keys(self) -> list[tuple[str, str] | None]:
        """Each grouping term's key (p, g) from (1 |p| g), which it shares with others; or None."""
        return [(each.shared, each.name) if each.shared else None for each in self.groups]

    @property
    def all_latent(self) -> list[CodedTerm]:
        return [term for each in (self, *self.others.values()) for term in each.latent]

    @property
    def all_groups(self) -> list[Grouping]:
        """The grouping terms of every predictor."""
        return [group for each in (self, *self.others.values()) for group in each.groups]

    def without_groups(self) -> "Coding":
        others = {name: each.without_groups() for name, each in self.others.items()}
        latent = [replace(t, omitted=True) if t.is_by_group else t for t in self.latent]
        return replace(self, groups=[], others=others, latent=latent)

    @property
    def all_variables(self) -> list[CodedVariable]:
        """The variables of every predictor's terms, and of the effects that vary by group."""
        codings = self, *self.others.values(), *(group.effects for group in self.all_groups)
        variables = [*self.curve_inputs, *(each for own in codings for each in own.variables)]
        variables += [self.strata] if self.strata and self.strata not in variables else []
        called = [*self.all_latent, *(term for own in codings for term in own.parametric)]
        return variables + [variable for term in called for variable in term.changing]

    @property
    def _needed(self) -> list[CodedVariable]:
        offsets = [offset for each in (self, *self.others.values()) for offset in each.offsets]
        bounds = [each for name, each in self.companions.items() if name != "se"]
        return self.all_variables + offsets + bounds + [v for t in self.all_latent for v in t.held]

    @property
    def predictor_columns(self) -> list[str]:
        """The columns behind the terms, with those of effects that vary by group."""
        return _columns_of(self.all_variables)

    @property
    def source_columns(self) -> list[str]:
        """The columns that new rows must have."""
        return _columns_of(self._needed)

    @property
    def has_intercept(self) -> bool:
        return () in self.blocks

    @property
    def width(self) -> int:
        return sum(
            math.prod(len(self.variables[at].names(reduced)) for at, reduced in block)
            for block in self.blocks
        )

    @property
    def terms(self) -> list[str]:
        return [
            self.prefix + (":".join(names) if block else INTERCEPT)
            for block in self.blocks
            for names in _combine([self.variables[at].names(reduced) for at, reduced in block])
        ]

    @property
    def factors(self) -> dict[str, list[str]]:
        """The terms that make up each factor, spline or product, by its name in the formula.

        A factor or a spline of one column also goes by that column's name.
        """
        found: dict[str, list[str]] = {}
        aliases: dict[str, list[str]] = {}
        for block in filter(None, self.blocks):
            terms, own = (
                replace(self, blocks=[block]).terms,
                [self.variables[at] for at, _ in block],
            )
            found.setdefault(self.prefix + ":".join(each.label for each in own), []).extend(terms)
            if len(own) == 1 and own[0].kind != "number" and len(names := _columns_of(own)) == 1:
                aliases.setdefault(self.prefix + names[0], []).extend(terms)
        return aliases | found

    def matrix(self, table: Selected) -> Array:
        """The design matrix of rows that have no missing values."""
        table = Tidy.of(table)
        check_size(len(table), self.width, "the model")
        X = np.empty((len(table), self.width))
        with np.errstate(all="ignore"):
            columns = [variable.columns(table) for variable in self.variables]
            products = [
                factors
                for block in self.blocks
                for factors in _combine([columns[at][int(reduced) :] for at, reduced in block])
            ]
            for piece in pieces(*X.shape):
                coded = np.empty(X[piece].T.shape)
                for column, factors in zip(coded, products, strict=True):
                    column[:] = reduce(np.multiply, [f[piece] for f in factors]) if factors else 1.0
                if not np.isfinite(coded).all():
                    row, position = np.argwhere(~np.isfinite(coded.T))[0]
                    raise ValueError(
                        f"{quote(self.terms[position])} overflows in row {table.index[piece][row]}"
                    )
                X[piece] = coded.T
        return X

    def offset(self, table: Selected) -> Array | None:
        parts = [as_numbers(each.values(Tidy.of(table))) for each in self.offsets]
        return np.sum(parts, axis=0) if parts else None

    def companion_values(self, table: Tidy) -> dict[str, Array]:
        """The values of those ``companions`` whose columns the table has."""
        return {
            name: as_numbers(each.values(table))
            for name, each in self.companions.items()
            if set(_columns_of([each])) <= set(table.columns)
        }

    def stratum(self, table: Tidy) -> dict[str, Array]:
        """Each row's stratum, as a column of the likelihood's rows, if there are strata."""
        if self.strata is None:
            return {}
        return {"stratum": self.strata.codes(self.strata.values(table)).astype(float)}

    def curve_columns(self, table: Tidy) -> dict[str, Array]:
        """The inputs of any nonlinear mean, as columns of the model's rows."""
        inputs = enumerate(self.curve_inputs)
        return {input_column(k): as_numbers(each.values(table)) for k, each in inputs}

    def parametric_columns(self, table: Tidy) -> list[Array]:
        return [term.inputs(table, table) for term in self.parametric]

    def trials(self, table: Selected) -> Array | None:
        """Each row's trials: NaN where missing, and None if the model or the table has none."""
        count = self.trial_count
        if count is None or not all(name in table.columns for name in _columns_of([count])):
            return None
        return as_numbers(count.values(Tidy.of(table)))

    def select(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns of new rows that the model needs, and any of trials and groups."""
        header = Header(frame)
        needed = self.source_columns
        uses = {n: use for n, use in self.uses().items() if n in needed or n in header}
        return select(header, uses).to_frame()

    def uses(self) -> dict[str, set[Use]]:
        """What the model asks of each column of new rows."""
        groups = [each for term in self.all_latent for each in term.held if each.kind == "factor"]
        groups += [each for group in self.all_groups for each in group.factors]
        asked: list[tuple[Expression, Use]] = [
            (each.expression, "labels" if each.kind == "factor" else "numbers")
            for each in [
                *self._needed,
                *filter(None, [self.trial_count]),
                *self.companions.values(),
            ]
            if not any(each is held for held in groups)
        ]
        asked += [(each.expression, "groups") for each in groups]
        return column_uses(asked)

    def missing(self, rows: Selected) -> pd.DataFrame:
        """Mark the missing cells for lack of which a row cannot be coded."""
        table = Tidy.of(rows)
        terms = [term for term in self.all_latent if term.weights and term.held]
        optional = {id(each) for term in terms for each in term.held}
        needed = [(v.expression, v.label) for v in self._needed if id(v) not in optional]
        for term in terms:
            parts = ([each.expression for each in own] for own in (term.variables, term.weights))
            needed += [(each, term.name) for each in of_members(*parts)]
        absent = plainly_missing((expression for expression, _ in needed), table)
        absent = mark_missing(absent, needed, table)
        none = np.zeros(len(table), bool)
        return pd.DataFrame({name: absent.get(name, none) for name in table.columns}, table.index)

    def to_json(self) -> str:
        return json.dumps(asdict(self), default=_array_as_data)

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls._from_data(json.loads(text, object_hook=_array_from_data))

    @classmethod
    def _from_data(cls, stored: dict[str, Any]) -> Self:
        def variable(data: Any) -> CodedVariable:
            return CodedVariable(**data | {"expression": from_lists(data["expression"])})

        def term(data: Any) -> CodedTerm:
            lists = {name: list(map(variable, data[name])) for name in ("variables", "weights")}
            by, effects = data["by"], data["effects"]
            parts = {"by": by and variable(by), "effects": effects and cls._from_data(effects)}
            return CodedTerm(**data | lists | parts)

        groups = [
            Grouping(
                list(map(variable, group["factors"])),
                cls._from_data(group["effects"]),
                group["positions"],
                str(group.get("shared", "")),
            )
            for group in stored.get("groups", ())
        ]
        mean = stored.get("nonlinear")
        return cls(
            list(map(variable, stored["variables"])),
            [tuple(map(tuple, block)) for block in stored["blocks"]],
            list(map(variable, stored.get("offsets", ()))),
            groups,
            variable(stored["trial_count"]) if stored.get("trial_count") else None,
            {name: cls._from_data(each) for name, each in stored.get("others", {}).items()},
            stored.get("prefix", ""),
            list(map(term, stored.get("latent", ()))),
            {name: variable(each) for name, each in stored.get("companions", {}).items()},
            variable(stored["strata"]) if stored.get("strata") else None,
            mean and CodedMean(tree_from_lists(mean["tree"]), list(map(variable, mean["inputs"]))),
            list(map(term, stored.get("parametric", ()))),
        )


def _array_as_data(array: np.ndarray) -> dict[str, Any]:
    kind = "<f8" if array.dtype.kind == "f" else "<i8"
    content = base64.b64encode(array.astype(kind).tobytes()).decode()
    return {"array of": kind, "shape": array.shape, "base64": content}


def _array_from_data(data: dict[str, Any]) -> Any:
    if data.get("array of") not in ("<f8", "<i8"):
        return data
    return np.frombuffer(base64.b64decode(data["base64"]), data["array of"]).reshape(data["shape"])


def _columns_of(variables: list[CodedVariable]) -> list[str]:
    return list(dict.fromkeys(name for each in variables for name in columns_in(each.expression)))


def _combine(parts: Sequence[Sequence[T]]) -> Iterator[tuple[T, ...]]:
    """Every choice of one item from each part, the first varying fastest, as in R."""
    return (choice[::-1] for choice in product(*parts[::-1]))
