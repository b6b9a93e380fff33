"""Messages, warnings and progress. All go to standard error."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from fisher.support import progress
from fisher.support.escaping import printable


def tolerate_narrow_encodings() -> None:
    """Print an escape for a letter that standard output cannot encode, instead of failing."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(message: str) -> None:
    # On a terminal, the cursor may be at the end of a line of progress.
    start = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(start + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)


@contextmanager
def warnings_as_messages() -> Iterator[list[str]]:
    """Show each warning once, without the line of source that raised it, and list them."""
    shown: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.append(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        yield shown


def stage(name: str) -> AbstractContextManager[None]:
    """On a terminal, keep one line that says what is being done and how far it has come."""
    return progress.showing(name, after=0)
