"""The likelihoods by family and link, under the names that other programs give them."""

import re
from functools import cache
from importlib import import_module
from typing import Any

from fisher.model.likelihoods.likelihood import Likelihood

# Each one's file, which is imported on first use. A family's first link is its usual one.
LIKELIHOODS = {
    ("binomial", "logit"): "logit",
    ("binomial", "probit"): "probit",
    ("binomial", "cloglog"): "cloglog",
    ("poisson", "log"): "poisson",
    ("negative_binomial", "log"): "negative_binomial",
    ("gaussian", "identity"): "gaussian",
}

# In lower case, and without anything but letters and digits.
_SPELLINGS = {
    **dict.fromkeys(("bernoulli", "binary", "logistic"), "binomial"),
    **dict.fromkeys(("negativebinomial", "negbinomial", "negbin", "nb"), "negative_binomial"),
    **dict.fromkeys(("nbinom", "nbinom2", "negbinomial2", "negbinom", "nb2"), "negative_binomial"),
    **dict.fromkeys(("normal", "linear"), "gaussian"),
}
# As in R: binomial(link = "probit").
_CALL = re.compile(r"""\s*([^()]+?)\s*\(\s*(?:link\s*=\s*)?["']?(\w*)["']?\s*\)\s*""")


def find_likelihood(family: Any = "binomial", link: Any = None) -> Likelihood:
    """``family`` and ``link`` are names, or the objects of statsmodels or bambi."""
    if isinstance(family, Likelihood):
        return family if link is None else find_likelihood(family.family, link)
    if not isinstance(family, str):
        own_link = getattr(family, "link", None)
        if isinstance(own_link, dict):  # bambi's: the first is that of the mean.
            own_link = next(iter(own_link.values()), None)
        if isinstance(family, type):
            own_link = None
        return _find(_name(family), _name(own_link), _name(link))
    return _find(family, None, _name(link))


def _name(thing: Any) -> Any:
    if thing is None or isinstance(thing, str):
        return thing
    named = getattr(thing, "name", None) or getattr(thing, "__name__", None)
    return named if isinstance(named, str) else type(thing).__name__


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


@cache
def _find(given: str | None, own_link: str | None, link: str | None) -> Likelihood:
    name = str(given)
    if call := _CALL.fullmatch(name):
        name, own_link = call[1], call[2] or None
    name = _SPELLINGS.get(_plain(name), _plain(name))
    if named_by_link := [pair for pair in LIKELIHOODS if pair == ("binomial", name)]:
        name, own_link = named_by_link[0]
    links = [each for family, each in LIKELIHOODS if family == name]
    if not links:
        families = ", ".join(dict.fromkeys(family for family, _ in LIKELIHOODS))
        hint = " For more spread than it allows, use 'negative_binomial'." * (
            name == "quasipoisson"
        )
        raise ValueError(f"unknown family {given!r}. Choose from: {families}.{hint}")
    if own_link and link and _plain(own_link) != _plain(link):
        raise ValueError(f"the family has the link {own_link!r}, but link is {link!r}: give one")
    chosen = _plain(link or own_link or links[0])
    if chosen not in links:
        raise ValueError(
            f"the family {name!r} has no link {link or own_link!r}. "
            f"Choose from: {', '.join(links)}."
        )
    return import_module(f"fisher.model.likelihoods.{LIKELIHOODS[name, chosen]}").LIKELIHOOD
