"""Passes over the data of a logistic model, by tiles or by BLAS, on one thread or several."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np

from fisher.arrays import Array
from fisher.kernels import expectations, tiles
from fisher.kernels.sweep import CURVATURE, FACTOR, GRADIENT, MEAN, VECTORS, sweep_tiles
from fisher.targets.logistic import LogisticModel

# Given a rule and an iterate, adds the data's gradient and curvature and returns their value.
Sweep = Callable[[int, Array], float]

# From this dimension on, matrix products beat the tile kernel.
BLAS_FROM = 100
_BLAS_ROWS = 1024


def make_sweep(model: LogisticModel, threads: int = 1) -> Sweep:
    if model.n <= model.piece_rows and model.d < BLAS_FROM:
        return partial(sweep_tiles, model.tiles, tiles.block_scratch(3))
    return partial(_sweep_pieces, model, threads)


def _sweep_pieces(model: LogisticModel, threads: int, rule: int, iterate: Array) -> float:
    """Split the rows into shares that depend on n alone, so that threads change no digit."""
    pieces = -(-model.n // model.piece_rows)
    share = -(-pieces // 16) * model.piece_rows
    sweep_rows = _sweep_by_tiles if model.d < BLAS_FROM else _sweep_by_blas
    start = iterate.copy()

    def sweep_share(first: int) -> tuple[float, Array]:
        own = start.copy()
        return sweep_rows(model, first, min(first + share, model.n), rule, own), own

    total = 0.0
    with _mapper(threads) as map_shares:
        for value, own in map_shares(sweep_share, range(0, model.n, share)):
            total += value
            iterate[VECTORS, GRADIENT] += own[VECTORS, GRADIENT]
            iterate[CURVATURE] += own[CURVATURE]
    return total


@contextmanager
def _mapper(threads: int) -> Iterator[Callable[..., Iterator[tuple[float, Array]]]]:
    if threads == 1:
        yield map
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        yield pool.map


def _sweep_by_tiles(
    model: LogisticModel, first: int, last: int, rule: int, iterate: Array
) -> float:
    work = tiles.block_scratch(3)
    return sum(
        sweep_tiles(model.pack(start, start + model.piece_rows), work, rule, iterate)
        for start in range(first, last, model.piece_rows)
    )


def _sweep_by_blas(model: LogisticModel, first: int, last: int, rule: int, iterate: Array) -> float:
    value = 0.0
    for start in range(first, last, _BLAS_ROWS):
        chosen = slice(start, min(start + _BLAS_ROWS, last))
        rows, signs = model.X[chosen], model.signs[chosen]
        count = len(rows)
        means, variances = np.zeros((2, tiles.padded(count)))
        means[:count] = signs * (rows @ iterate[VECTORS, MEAN])
        if rule != expectations.AT_MEAN:
            white = rows @ iterate[FACTOR].T
            variances[:count] = np.einsum("ij,ij->i", white, white)
        value += expectations.expect(rule, means, variances)
        iterate[VECTORS, GRADIENT] += (signs * means[:count]) @ rows
        weighted = rows * np.sqrt(variances[:count, None])
        iterate[CURVATURE] += weighted.T @ weighted
    return value
