"""Messages, warnings and progress. All go to standard error."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fisher import progress
from fisher.escaping import printable


def tolerate_narrow_encodings() -> None:
    """Print an escape for a letter that standard output cannot encode, instead of failing."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(message: str) -> None:
    # On a terminal, the cursor may be at the end of a line of progress.
    start = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(start + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)


@contextmanager
def warnings_as_messages() -> Iterator[None]:
    """Show each warning once, without the line of source that raised it."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        yield


@contextmanager
def stage(name: str) -> Iterator[None]:
    """On a terminal, keep one line that says what is being done and how far it has come."""
    if not sys.stderr.isatty():
        yield
        return
    from tqdm import tqdm

    layout = "{desc} [{elapsed}]"
    with tqdm(desc=name, bar_format=layout, leave=False, miniters=0, file=sys.stderr) as line:

        def show(task: str, done: int, total: int | None) -> None:
            count = f"{done:,} of {total:,} ({done / total:.0%})" if total else f"{done:,}"
            line.set_description_str(f"{name}: {task} {count}", refresh=False)
            line.update()  # which draws at most ten times a second

        with progress.listening(show):
            yield
