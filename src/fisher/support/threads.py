"""Spread compiled work, which releases Python's lock, over threads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def mapper(threads: int) -> Iterator[Callable[..., Any]]:
    """A function like ``map``. BLAS is kept to one thread meanwhile, so as not to compete."""
    if threads == 1:
        yield map
        return
    from concurrent.futures import ThreadPoolExecutor

    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        yield pool.map
