"""What a program can see of the package. ``released.json`` is this file's output at c970910."""

import contextlib
import dataclasses
import inspect
import io
import json
import operator
from pathlib import Path

import numpy as np

import fisher
import fisher.sklearn
import fisher.tables
from fisher.cli import main
from fisher.cli.flags import build_parser

EXAMPLE = str(Path(__file__).parents[2] / "config" / "example.csv")
FORMULA = "recovered ~ age + log(dose) * clinic"
METHODS = "fisher fisher_taylor fisher_direct fisher_refined jj dsvi laplace ep mcmc".split()  # noqa: SIM905
POSTERIOR = ("summary", "sample", "predict_proba", "diagnose", "to_arviz")
FAMILIES = ("Normal", "DiagonalNormal", "FixedVarianceNormal", "Gamma", "Beta")
CALLABLES = [
    *("fit", "fit_formula", "load", "approximate", "divergence", "tables.read_table"),
    *("sklearn.BayesianLogisticRegression", "sklearn.BayesianLogisticRegression.fit"),
    *("Approximation.sample", "FormulaPosterior.save"),
    *(f"{kind}.{name}" for kind in ("Posterior", "FormulaPosterior") for name in POSTERIOR),
    *(f"families.{name}" for name in FAMILIES),
]


def signatures():
    def parameters(name):
        found = inspect.signature(operator.attrgetter(name)(fisher)).parameters.values()
        return [[each.name, each.kind.name, repr(each.default)] for each in found]

    return {name: parameters(name) for name in CALLABLES}


def flags():
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        name: sorted(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.items()
    }


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(arguments) == 0
    return output.getvalue()


def names(folder):
    """Ordered lists, each of which a later release may only extend."""
    fit = "fit", EXAMPLE, "--formula", FORMULA
    data = json.loads(printed(*fit, "--format", "json", "--out", str(folder)))
    X, y = arrays()
    return {
        "json": list(data),
        "json coefficient": list(data["coefficients"][0]),
        "json diagnosis": list(data["diagnosis"]),
        "fit csv": printed(*fit, "--format", "csv").splitlines()[0].split(","),
        "predict csv": printed("predict", str(folder), EXAMPLE).splitlines()[0].split(","),
        "summary": list(fisher.fit(X, y).summary()),
        "formula summary": list(fisher.fit_formula(FORMULA, EXAMPLE).summary()),
        "terms": fisher.fit_formula(FORMULA, EXAMPLE).terms,
        "diagnosis": [field.name for field in dataclasses.fields(fisher.Diagnosis)],
    }


def attributes():
    X, y = arrays()
    post = fisher.fit_formula(FORMULA, EXAMPLE)
    q = fisher.approximate(lambda theta: -theta, fisher.families.Normal(1))
    things = {"fisher": fisher, "Posterior": fisher.fit(X, y), "Approximation": q}
    things |= {"FormulaPosterior": post, "record": post.record}
    found = {key: [name for name in dir(thing) if name[0] != "_"] for key, thing in things.items()}
    return found | {f"{name} info": sorted(fisher.fit(X, y, name).info) for name in METHODS}


def arrays():
    rng = np.random.default_rng(7)
    X = rng.normal(size=(150, 4))
    return X, rng.logistic(size=150) < X @ [1.0, -0.5, 0.0, 2.0]


def numbers():
    X, y = arrays()
    fits = {name: fisher.fit(X, y, name, [4.0, 1.0, 2.0, 9.0], prior_mean=0.1) for name in METHODS}
    fits["default"] = fisher.fit(X, y)
    # Corrected since: the default prior shrank products. Given for each term, it is as released.
    each = {"prior_variance": [5.0] * 7}
    fits["formula"] = fisher.fit_formula(FORMULA, EXAMPLE, **each)
    fits["formula with an option"] = fisher.fit_formula(FORMULA, EXAMPLE, rho=0.5, **each)
    found = {name: [*post.mean, *post.cov.ravel()] for name, post in fits.items()}
    found["predict_proba"] = list(fits["default"].predict_proba(X[:5]))
    found["sample"] = list(fits["default"].sample(2, seed=3).ravel())
    found["diagnose"] = list(dataclasses.astuple(fits["default"].diagnose())[:7])
    found["classifier"] = list(fisher.sklearn.BayesianLogisticRegression().fit(X, y).coef_[0])

    def score(theta):
        return (y - 1 / (1 + np.exp(-theta @ X[:, :2].T))) @ X[:, :2] - theta / 5

    for method in ("irls", "direct"):
        q = fisher.approximate(score, fisher.families.Normal(2), method)
        found[f"approximate {method}"] = [*q.mean, *q.cov.ravel(), fisher.divergence(q, score)]
    return found
