"""A hook through which long computations tell a caller how far they have come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Called with the task's name, the units done, and the units in all (None if that is unknown).
Listener = Callable[[str, int, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(new: Listener) -> Iterator[None]:
    token = _listener.set(new)
    try:
        yield
    finally:
        _listener.reset(token)


listener = _listener.get


def report(task: str, done: int, total: int | None = None) -> None:
    if current := listener():
        current(task, done, total)
