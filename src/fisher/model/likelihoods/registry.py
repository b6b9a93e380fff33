"""The likelihoods by family and link, under the names that other programs give them."""

import re
from functools import cache
from importlib import import_module
from typing import Any

from fisher.model.family_names import FAMILIES, SPELLINGS
from fisher.model.likelihoods.likelihood import Likelihood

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
    if name == "Gamma" and not (own_link or link):
        raise ValueError(
            "the family Gamma has the inverse link in R and statsmodels, and that link is not "
            "supported. For the log link, write 'gamma' or 'Gamma(link=\"log\")'."
        )
    spellings = {_plain(family): family for family in FAMILIES} | SPELLINGS
    name = spellings.get(_plain(name), _plain(name))
    if name in ("logit", "probit", "cloglog"):
        name, own_link = "binomial", name
    if name not in FAMILIES:
        hint = " For more spread than it allows, use 'negative_binomial'." * (
            name == "quasipoisson"
        )
        raise ValueError(f"unknown family {given!r}. Choose from: {', '.join(FAMILIES)}.{hint}")
    if own_link and link and _plain(own_link) != _plain(link):
        raise ValueError(f"the family has the link {own_link!r}, but link is {link!r}: give one")
    links = [each.name for each in family_class(name).links]
    chosen = _plain(link or own_link or links[0])
    if chosen not in links:
        raise ValueError(
            f"the family {name!r} has no link {link or own_link!r}. "
            f"Choose from: {', '.join(links)}."
        )
    return _with_link(name, links.index(chosen))


def family_class(name: str) -> type[Likelihood]:
    found = vars(import_module(f"fisher.model.likelihoods.{name}")).values()
    return next(each for each in found if getattr(each, "family", None) == name)


@cache
def _with_link(name: str, position: int) -> Likelihood:
    """One object for each, which keeps what has been compiled for it."""
    return family_class(name)(family_class(name).links[position])
