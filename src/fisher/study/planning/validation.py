"""Bring a config to one spelling, and check it against ``schema.yaml``."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from jsonschema import Draft202012Validator, ValidationError

from fisher.methods.registry import suggestion

_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_WORDS = {"null": None, "None": None, "true": True, "false": False, "True": True, "False": False}
_TEXT_KEYS = {"label", "name", "path", "formula", "success", "sheet", "missing", "baseline"}


class ConfigError(ValueError):
    """The message names the key at fault."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"config key {key} {problem}")


def validated(config: Mapping[str, Any]) -> dict[str, Any]:
    config = _canonical(config)
    schema = yaml.safe_load(Path(__file__).with_name("schema.yaml").read_text(encoding="utf-8"))
    errors = Draft202012Validator(schema).iter_errors(config)
    # A misspelt key is also a missing one, and the first is the more useful to hear of.
    error = min(errors, key=lambda error: error.validator != "additionalProperties", default=None)
    if error is not None:
        raise _explain(error)
    return config


def _canonical(value: Any, in_options: bool = False) -> Any:
    """YAML reads 1e5 as text, and ``--config`` passes all nested values as text."""
    if isinstance(value, Mapping):
        return {
            str(key): item
            if key in _TEXT_KEYS and not in_options
            else _canonical(item, in_options or key == "options")
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_canonical(item, in_options) for item in value]
    if isinstance(value, str):
        if not _NUMBER.fullmatch(value):
            return _WORDS.get(value, value)
        value = int(value) if value.lstrip("+-").isdigit() else float(value)
    if isinstance(value, float) and math.isfinite(value):
        # A user's own method may tell 2.0 from 2.
        return value if in_options else whole_if_possible(value)
    return value if isinstance(value, int | None) else str(value)


def whole_if_possible(value: Any) -> Any:
    """10.0 as 10, so that the two are one config."""
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if is_whole else value


def _explain(error: ValidationError) -> ConfigError:
    path, schema, value = list(error.absolute_path), error.schema, error.instance
    if error.validator == "additionalProperties":
        known = schema["properties"]
        unknown = next(key for key in value if key not in known)
        return ConfigError(_key([*path, unknown]), f"is unknown. {suggestion(unknown, known)}")
    if error.validator == "required":
        missing = next(key for key in schema["required"] if key not in value)
        return ConfigError(_key([*path, missing]), "is missing")
    return ConfigError(_key(path), f"must be {schema['description']}, not {value!r}")


def _key(path: Iterable[str | int]) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)[1:]
