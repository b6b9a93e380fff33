"""``fisher-vi effects``."""

from argparse import Namespace
from contextlib import suppress
from typing import Any

from fisher.api.formula_posterior import load
from fisher.cli import saved
from fisher.cli.terminal import stage, warnings_as_messages
from fisher.results import describing


def run(arguments: Namespace) -> None:
    level, chosen = arguments.level, {"of": arguments.of, "by": arguments.by}
    chosen |= {"ratio": arguments.ratio, "pairwise": arguments.pairwise}
    with warnings_as_messages():
        if arguments.derive:
            if arguments.at or any(chosen.values()):
                raise ValueError("--derive stands alone: it takes no --of, --by, --at or --ratio")
            post, caption = load(arguments.fit), "Functions of the terms."
            with stage("Deriving"):
                table = post.derive(level, **dict(arguments.derive))
        else:
            post = saved.with_rows(arguments.fit, arguments)
            at = {name: _values(post, name, text) for name, text in arguments.at}
            with stage("Effects"):
                table = post.effects(level, at=at, **chosen)
            quantity = describing.expected_response(post.record)
            caption = (
                f"The {'ratio' if arguments.ratio else 'change'} in the {quantity}, on average."
            )
    saved.show(table, arguments.format, caption, level)


def _values(post: Any, name: str, text: str) -> list[Any]:
    """Those between commas: numbers if the fitted column holds numbers, and otherwise labels."""
    values: list[Any] = [each.strip() for each in text.split(",")]
    column = post.parts.rows.inputs().table.columns.get(name)
    if column and column.has_labels:
        return [text] if text in column.levels else values
    with suppress(ValueError):
        return list(map(float, values))
    return values
