"""A study as plain, checked values: all that its results depend on."""

import hashlib
import re
from dataclasses import dataclass
from typing import Any

REFERENCES = ("mcmc", "importance")


def folder_name(text: str) -> str:
    """A user's label as a file name that is safe in any shell and on any file system."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]*", text):
        return text
    letters = re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")
    return f"{letters or 'x'}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"


@dataclass(frozen=True)
class Setting:
    design: str
    n: int
    d: int

    @property
    def folder(self) -> str:
        return f"{self.design}-n{self.n}-d{self.d}"


@dataclass(frozen=True)
class Dataset:
    """A user's file. ``source`` is a digest of its bytes; ``reading`` has read_table's options."""

    name: str
    path: str
    source: str
    formula: str
    success: Any
    standardize: bool
    prior_variance: float
    reading: dict[str, Any]

    @property
    def folder(self) -> str:
        return f"dataset-{folder_name(self.name)}"


@dataclass(frozen=True)
class Method:
    """``function`` is ``module:name`` or ``file.py:name``; ``source`` is a digest of its code."""

    label: str
    function: str
    built_in: bool
    options: dict[str, Any]
    source: str


@dataclass(frozen=True)
class Study:
    """``designs`` holds each design's parameters, and ``sources`` a digest of each stage's code."""

    seed: int
    replicates: int
    block_size: int
    prior_variance: float
    designs: dict[str, dict[str, float]]
    settings: list[Setting]
    datasets: list[Dataset]
    references: list[Method]
    methods: list[Method]
    figures: dict[str, Any]
    sources: dict[str, str]

    @classmethod
    def from_plain(cls, values: dict[str, Any]) -> "Study":
        """The inverse of ``dataclasses.asdict``."""
        kinds = {"settings": Setting, "datasets": Dataset, "references": Method, "methods": Method}
        fields = dict(values)
        for key, kind in kinds.items():
            fields[key] = [kind(**item) for item in values[key]]
        return cls(**fields)

    @property
    def labels(self) -> list[str]:
        return [method.label for method in self.methods]
