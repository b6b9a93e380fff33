"""From a formula, a table and priors to the posterior that a method approximates."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pickle import dumps
from typing import Any

import numpy as np
import pandas as pd

from fisher.api.joint_building import Submodel, build_joint, read_joint
from fisher.errors import explaining
from fisher.formula.coding.coding import Coding
from fisher.formula.coding.matrices import checked_matrices
from fisher.formula.design import Design, PredictorDesign, build_design, with_larger_bases
from fisher.formula.evaluation.expressions import columns_in
from fisher.formula.syntax.response_syntax import read_response
from fisher.formula.syntax.subformulas import split_formulas
from fisher.model.array_regression import checked_rows
from fisher.model.curve_priors import check_curves
from fisher.model.default_priors import Standard, has_scale, typical_value
from fisher.model.exact_fits import refuse_exact_fit
from fisher.model.family_names import hint_for_parameter
from fisher.model.layout import Scalar
from fisher.model.likelihoods.by_response import EVERY, by_response, find_likelihoods
from fisher.model.likelihoods.censoring import CODES
from fisher.model.likelihoods.likelihood import Form, Likelihood, Row
from fisher.model.likelihoods.observations import Outcomes
from fisher.model.likelihoods.registry import find_likelihood, with_form
from fisher.model.likelihoods.strata import check_strata
from fisher.model.named_priors import checked_priors
from fisher.model.priors import Units, centre_at, checked_setting, response_units
from fisher.model.residual_correlations import ResidualCorrelations
from fisher.model.terms.groups import Covariance
from fisher.results import follow_up
from fisher.results.joint_design import JointDesign
from fisher.results.prior_scale import on_prior_scale
from fisher.results.quantity import OF_RESPONSE
from fisher.results.record import Record
from fisher.support.arrays import Array, as_floats, check_order
from fisher.tables.cells import clean, quote, quote_some
from fisher.targets.build import build_target
from fisher.targets.protocols import Target

_FAMILIES_FOR = {
    "event": "Surv() needs a family of times, such as 'cox' or 'weibull'",
    "se": "se() needs the family 'gaussian' or 'student_t'",
}


@dataclass(frozen=True, eq=False)
class FormulaModel:
    """A formula's model on a table: the coded rows, the fit's record, and the target to fit.

    What ``target`` reports is in the data's units, with a name for each in ``terms``.
    """

    design: Design
    record: Record

    @cached_property
    def target(self) -> Target:
        model = self.record.model
        if not isinstance(self.design, JointDesign):
            check_curves(model, data := on_prior_scale(self.design, self.record).observed(True))
            return build_target(model, data)
        for part, own in zip(self.parts, self.design.responses.values(), strict=True):
            data = on_prior_scale(part.design, part.record).observed(standardised=True)
            check_curves(part.record.model, data)
            refuse_exact_fit(part.record.model, data[own.seen])
        return build_target(model, self.design.observed(standardised=True))

    @property
    def parts(self) -> list["FormulaModel"]:
        """Each response's own model, whose target says nothing of the others."""
        if not isinstance(self.design, JointDesign):
            return [self]
        designs = (each.design for each in self.design.responses.values())
        return list(map(FormulaModel, designs, self.record.parts))

    def with_records(self, parts: Sequence[Record]) -> "FormulaModel":
        """This model with other records, one for each response."""
        if not isinstance(design := self.design, JointDesign):
            return replace(self, record=parts[0])
        record = replace(design.record, responses=dict(zip(design.responses, parts, strict=True)))
        return FormulaModel(replace(design, record=record), record)

    def under_priors_of(self, other: Record) -> "FormulaModel":
        """This model with the priors' scale and the likelihood's form of another record."""
        return self.with_records(
            [
                replace(own, form=theirs.form, standards=theirs.standards or own.standards)
                for own, theirs in zip(self.record.parts, other.parts, strict=True)
            ]
        )

    @property
    def terms(self) -> list[str]:
        return self.record.terms

    def reshaped(self) -> "FormulaModel":
        """This model, with the larger bases and the baseline hazard that first fits call for."""
        model, grown = None, self
        while grown is not model:
            model, grown = grown, grown._enlarged(explaining(grown.target.stiff_terms))
        return model.with_baseline()

    def _enlarged(self, names: Sequence[str]) -> "FormulaModel":
        """This model with larger bases for these terms; itself if none of them can grow."""
        if not names:
            return self
        designs = [with_larger_bases(part.design, names) for part in self.parts]
        if all(design is part.design for design, part in zip(designs, self.parts, strict=True)):
            return self
        pairs = zip(self.record.parts, designs, strict=True)
        records = [replace(record, coding=design.coding) for record, design in pairs]
        if not isinstance(joint := self.design, JointDesign):
            return FormulaModel(designs[0], records[0])
        each = zip(joint.responses.items(), designs, strict=True)
        responses = {name: own._replace(design=design) for (name, own), design in each}
        first = {key: getattr(designs[0], key) for key in ("coding", "latent", "others")}
        joint = replace(joint, responses=responses, **first)
        joint = replace(joint, record=replace(joint.record, coding=joint.coding))
        return FormulaModel(joint, joint.record).with_records(records)

    def with_baseline(self) -> "FormulaModel":
        """This model, with a new baseline hazard if it needs one.

        A baseline is first shaped for the coefficients alone. Strong curves, group effects or
        priors may need another.
        """
        record = self.record
        if not (
            record.likelihood.is_checked
            and (record.model.terms or record.model.parametric or record.priors)
        ):
            return self
        target: Any = self.target
        changes = record.likelihood.relearn(*target.rows_at(explaining(target.start)[0]))
        return (
            replace(self, record=replace(record, form=record.form | changes)) if changes else self
        )

    def with_response(
        self, y: Array, companions: Mapping[str, Array], relearn: bool
    ) -> "FormulaModel":
        """This model on the same rows with other responses. The priors stay unless ``relearn``."""
        design, record = replace(self.design, y=y, companions=dict(companions)), self.record
        if relearn:
            form, rows = _form(find_likelihood(record.family, record.link), design)
            record = replace(record, form=form)
            standards = _standards(record.likelihood, design, rows, record.standardized)
            # The record is kept if it has learnt nothing new, and with it the traced model.
            is_same = dumps((form, standards)) == dumps((self.record.form, self.record.standards))
            record = self.record if is_same else replace(record, standards=standards)
        return FormulaModel(design, record)


def build_formula_model(
    formula: str,
    frame: pd.DataFrame,
    learnt: Coding | Mapping[str, Coding] | None = None,
    *,
    family: Any = "binomial",
    link: Any = None,
    weights: Any = None,
    success: object = None,
    standardize: bool = True,
    prior_mean: Any = 0.0,
    prior_variance: Any = 5.0,
    prior_scale: float = 1.0,
    prior_group_sd: float = 1.0,
    prior_lkj: float = 1.0,
    priors: Mapping[str, str] | None = None,
    matrices: Mapping[str, Any] | None = None,
) -> FormulaModel:
    """The model that a formula states for a table, not yet fitted.

    The keywords are those of ``fit_formula``. ``learnt`` is as in ``build_design``, and for a joint
    model has a coding for each response.
    """
    likelihoods, priors = find_likelihoods(family, link), checked_priors(priors)
    given = {"prior_mean": prior_mean, "prior_variance": prior_variance}
    each_term = any(as_floats(values, name).ndim for name, values in given.items())
    settings = {
        "prior_scale": prior_scale,
        "prior_group_sd": prior_group_sd,
        "prior_lkj": prior_lkj,
    }
    numbers: dict[str, Any] = {name: checked_setting(x, name, True) for name, x in settings.items()}

    def of_response(
        part: Submodel, success: object, learnt: Coding | None
    ) -> tuple[Design, Record]:
        if (likelihood := part.likelihood).has_trials:
            _refuse_companions(part.formula, likelihood)
        design = build_design(
            *(part.formula, part.frame, success, standardize),
            response=likelihood.response.labels
            or ("successes" if likelihood.has_trials else "number"),
            weights=weights,
            each_term=each_term,
            own_intercept=likelihood.has_own_intercept,
            is_time=likelihood.is_time,
            matrices=checked_matrices(matrices),
            learnt=learnt,
            prefix=part.prefix,
        )
        form, rows = _form(likelihood, design)
        likelihood = with_form(likelihood, form)
        standards = _standards(likelihood, design, rows, bool(standardize))
        return design, Record(
            formula=part.formula,
            response=design.response,
            success=design.success,
            rows_used=design.rows_used,
            rows_dropped=design.rows_dropped,
            missing=design.missing,
            missing_codes=list(frame.attrs.get("missing_codes", ())),
            standardized=bool(standardize),
            prior_mean=_prior_values(prior_mean, "mean", design.terms),
            prior_variance=_prior_values(prior_variance, "variance", design.terms),
            term_sds=design.term_sds,
            coding=design.coding,
            family=likelihood.family,
            link=likelihood.link,
            weights=weights if weights is None or isinstance(weights, str) else "given",
            rows_empty=design.rows_empty,
            not_missing=list(frame.attrs.get("not_missing", ())),
            **numbers,
            priors=part.priors,
            standards=standards,
            form=form,
            observations=None if design.repeats is None else float(design.repeats.sum()),
            first_entry=follow_up.first_entry(rows),
            last_time=follow_up.last_time(rows) if follow_up.is_followed(likelihood) else None,
        )

    def of_part(part: Submodel) -> tuple[Design, Record]:
        successes = by_response(success)
        own = successes.get(part.name, successes.get(EVERY) if part.likelihood.has_trials else None)
        return of_response(
            part, own, learnt.get(part.name) if isinstance(learnt, Mapping) else None
        )

    design: Design
    record: Record
    if stated := read_joint(formula, frame, likelihoods):
        design = build_joint(formula, stated, frame, likelihoods, priors, of_part)
        record = design.record
    else:
        part = Submodel(
            "", formula, frame, only_likelihood(formula, frame, likelihoods), "", priors
        )
        design, record = of_response(part, success, learnt if isinstance(learnt, Coding) else None)
    _check_settings(record)
    if not record.terms:
        raise ValueError(
            "the model has only a baseline hazard, so its summary would be empty. Add a term, or "
            "use the family 'weibull'."
        )
    if not record.model.layout.size:
        raise ValueError("the priors make every term a constant, which leaves nothing to estimate")
    if repeated := [term for term, count in Counter(record.terms).items() if count > 1]:
        raise ValueError(f"two terms would be called {quote(repeated[0])}. Rename the column.")
    return FormulaModel(design, record)


def only_likelihood(
    formula: str, frame: pd.DataFrame, likelihoods: Mapping[str, Likelihood]
) -> Likelihood:
    """The likelihood of a model with one response. A mapping of families may name no other."""
    if named := [name for name in likelihoods if name != EVERY]:
        (left, _), _ = split_formulas(text := clean(formula))
        columns = columns_in(read_response(text, left, str, True).response.expression)
        for name in (name for name in named if name not in columns[:1]):
            raise ValueError(
                f"a family is given for {quote(name)}, but the only response is {quote(columns[0])}"
            )
    return likelihoods[named[0] if named else EVERY]


def _check_settings(record: Record) -> None:
    """Refuse a setting for a prior that the model does not have."""
    if record.prior_scale == record.prior_group_sd == record.prior_lkj == 1:
        return
    scaled = any(has_scale(each.likelihood, each.coding.others) for each in record.parts)
    checked_setting(record.prior_scale, "prior_scale", scaled)
    of_means = [
        own
        for each in record.parts
        for own in (each.coding, *map(each.coding.others.__getitem__, each.coding.curve_parameters))
    ]
    terms = [term for each in record.parts for term in each.coding.all_latent]
    grouped = any(own.groups for own in of_means) or any(term.effects for term in terms)
    checked_setting(record.prior_group_sd, "prior_group_sd", grouped)
    correlated = any(
        isinstance(block, ResidualCorrelations)
        or (isinstance(block, Covariance) and block.terms[1:])
        for block in record.model.layout
    )
    checked_setting(record.prior_lkj, "prior_lkj", correlated)


def _refuse_companions(formula: str, likelihood: Likelihood) -> None:
    """Refuse Surv() or se() under a binomial family, which mostly means that none was chosen."""
    (left, _), _ = split_formulas(text := clean(formula) if isinstance(formula, str) else "")
    companions = read_response(text, left, str, True).companions
    for name, needs in _FAMILIES_FOR.items():
        if name in companions:
            raise ValueError(f"{needs}, and the family is {likelihood.family!r}")


def _form(likelihood: Likelihood, design: Design) -> tuple[Form, Outcomes]:
    """The form that the likelihood learns from the response, and the checked response."""
    form, codes = design.form, design.companions.get("censoring", np.zeros(design.rows_used))
    if design.inclusive and likelihood.response.discrete:
        form = form | {"inclusive": True}
    if "strata" in form:
        check_strata(likelihood, len(form["strata"]), design.others, form.get("se") == "alone")
    if likelihood.response.labels and design.companions:
        raise ValueError(
            f"the family {likelihood.family!r} takes no cens(), trunc(), se() or Surv()"
        )
    extras = design.trials, design.weights, design.offset, design.tidy.index, design.companions
    checking = likelihood if "categories" in form else with_form(likelihood, form)
    rows = checked_rows(checking, design.rows_used, design.y, *extras)
    form = form | likelihood.learn(rows, codes != CODES["right"])
    form |= likelihood.learn_given(rows, design.X)
    if form.get("truncated"):
        shaped = likelihood.shaped(form)
        values = [np.zeros(1)] * (1 + sum(len(block.labels) for block in shaped.parameters))
        with np.errstate(all="ignore"):  # It says if it has no mean within bounds.
            shaped.mean_within(Row(y=np.ones(1)), None, *values)
    return form, rows


def _standards(
    likelihood: Likelihood, design: Design, rows: Outcomes, standardize: bool
) -> list[Standard]:
    """The scale of each predictor's default priors."""
    parameters = {each.name: each for each in likelihood.parameters if isinstance(each, Scalar)}
    of_curve = design.coding.curve_parameters
    for name in set(of_curve) & {*parameters, *likelihood.predictors, *OF_RESPONSE, "link"}:
        owner = f"a parameter of the family {likelihood.family!r}"
        owner = "a quantity of predict" if name in (*OF_RESPONSE, "link") else owner
        raise ValueError(
            f"a parameter of the curve is called {quote(name)}, and so is {owner}. Rename it."
        )
    for name in (name for name in design.others if name not in of_curve):
        if name not in (known := [*likelihood.predictors[1:], *parameters]):
            raise ValueError(
                f"there is a formula for {quote(name)}, but the family {likelihood.family!r} has "
                + (f"no such parameter. It has {quote_some(known)}." if known else "only a mean.")
                + hint_for_parameter(likelihood.family, name, known)
                + " Nor does the curve use it." * bool(of_curve)
            )

    def standard(own: PredictorDesign, parameter: Scalar | None) -> Standard:
        units, has_intercept = Units(), own.coding.has_intercept or bool(own.coding.nonlinear)
        if standardize and parameter:
            # Large counts may be as regular as Poisson's, which a normal prior must reach too.
            size = 1.0 if likelihood.response.discrete else main.units.of_response
            level = typical_value(parameter, size)
            if own.offset is not None:
                level -= float(np.average(own.offset, weights=design.repeats))
            centre = centre_at(level, own.X, has_intercept)
            units = Units(0.0 if centre is None else centre)
        elif standardize:
            units = response_units(likelihood, own.X, rows, has_intercept)
        groups = [group.standard.to_original for group in own.groups]
        origin = own.origin
        if origin is not None and likelihood.is_time and not standardize:
            # A baseline's first estimate is for columns at their means, so its prior holds there.
            origin = np.average(own.X, 0, design.repeats)
        return Standard(own.to_original, units, groups, origin)

    main = standard(design, None)
    return [main, *(standard(own, parameters.get(name)) for name, own in design.others.items())]


def _prior_values(values: Any, part: str, terms: list[str]) -> Array:
    """A prior mean or variance as an array.

    The error for a wrong length lists the terms, as a formula hides their number and order.
    """
    check_order(terms, **{f"prior_{part}": values})
    array = as_floats(values, f"prior_{part}").copy()
    if array.ndim and len(array) != len(terms):
        raise ValueError(
            f"the prior {part} has {len(array)} values. Give one for all terms, or one for each "
            f"of these {len(terms)}: {quote_some(terms)}"
        )
    return array
