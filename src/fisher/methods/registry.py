"""The methods by name. The name is that of the method's file, which is imported on first use."""

import difflib
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib import import_module
from typing import Any, get_type_hints

from fisher.algorithms.estimate import Estimate

METHODS = (
    "fisher",
    "fisher_taylor",
    "fisher_direct",
    "fisher_refined",
    "jj",
    "dsvi",
    "laplace",
    "ep",
    "mcmc",
)

Method = Callable[..., Estimate]


def suggestion(word: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = difflib.get_close_matches(str(word), choices, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(choices)}."


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise ValueError(f"unknown method {name!r}. {suggestion(name, METHODS)}")
    return _load(name)


@cache
def _load(name: str) -> Method:
    return import_module(f"fisher.methods.{name}").fit


def default_options(method: Method) -> dict[str, Any]:
    return dict(method.__kwdefaults__ or {})


@cache
def _annotations(method: Method) -> dict[str, Any]:
    return get_type_hints(method, include_extras=True)


def check_options(method: Method, options: Mapping[str, Any], prefix: str) -> None:
    """Raise a ValueError for an unknown or bad option, whose name it gives after ``prefix``."""
    defaults = default_options(method)
    for name, value in options.items():
        if name not in defaults:
            raise ValueError(f"{prefix}{name} is unknown. {suggestion(name, defaults)}")
        if not (value is None and defaults[name] is None):
            _annotations(method)[name].__metadata__[0].require(f"{prefix}{name}", value)
