"""Code a response of two labels as 0 and 1."""

import numpy as np
import pandas as pd

from fisher.arrays import Array
from fisher.formula.columns import as_labels, level_key
from fisher.tables.cells import as_text, quote, quote_some

_FAILURES = {0.0, "no", "n", "f"}
_SUCCESSES = {1.0, "yes", "y", "t"}


def code_response(column: pd.Series, success: object) -> tuple[Array, str]:
    """Return the 0/1 response and the label that counts as 1. Letter case is ignored."""
    name, labels = quote(column.name), as_labels(column)
    keys = [level_key(level.lower()) for level in labels.categories]
    if len(set(keys)) > 2 and set(keys) <= _FAILURES | _SUCCESSES:
        keys = [float(key in _SUCCESSES) for key in keys]  # "Y", "yes" and "no"
    spelling = dict(zip(keys, labels.categories, strict=True))
    codes = pd.factorize(np.array(keys, dtype=object))[0][labels.codes]
    if len(spelling) == 1:
        raise ValueError(f"the response {name} is {quote(labels[0])} in every row that is used")
    if len(spelling) > 2:
        at = int(np.argmax(codes == np.bincount(codes).argmin()))
        raise ValueError(
            f"the response {name} must have two values, but has {len(spelling):,}: "
            f"{quote_some(spelling.values(), 6)}. The rarest is {quote(labels[at])}, in row "
            f"{column.index[at]}. If that marks a missing value, name it with --missing."
        )
    chosen = _choose(spelling, success, name)
    return (codes == list(spelling).index(chosen)).astype(float), spelling[chosen]


def _choose(spelling: dict[str | float, str], success: object, name: str) -> str | float:
    values = " and ".join(map(quote, spelling.values()))
    if success is None:
        if spelling.keys() & _FAILURES and (found := spelling.keys() & _SUCCESSES):
            return found.pop()
        raise ValueError(
            f"the response {name} has the values {values}. Say which one counts as success, "
            "with --success (success= in Python)."
        )
    key = level_key(as_text(success).lower())
    # YAML reads an unquoted yes as True, so every spelling of yes is accepted for another.
    synonyms = next((group for group in (_FAILURES, _SUCCESSES) if key in group), set())
    for candidate in (key, *synonyms):
        if candidate in spelling:
            return candidate
    raise ValueError(f"success is {quote(success)}, but the response {name} has {values}")
