"""The paper's simulated data sets."""

import math

import numpy as np

from fisher.arrays import Array
from fisher.study import store
from fisher.study.jobs.seeds import stream
from fisher.study.recipes import Recipe


def simulate(
    seed: np.random.SeedSequence | int,
    n: int,
    d: int,
    coefficient_variance: float,
    variance: float,
    correlation: float,
) -> tuple[Array, Array, Array]:
    """X, y and the true θ. A row of X is a stationary AR(1) series: isotropic at correlation 0."""
    rng = np.random.default_rng(seed)
    theta = math.sqrt(coefficient_variance) * rng.standard_normal(d)
    X = math.sqrt(variance) * rng.standard_normal((n, d))
    for j in range(1, d):
        X[:, j] = correlation * X[:, j - 1] + math.sqrt(1.0 - correlation**2) * X[:, j]
    return X, (rng.logistic(size=n) < X @ theta).astype(np.int8), theta


def simulate_block(recipe: Recipe) -> str:
    values = recipe.parameters
    numbers = np.arange(values["first"], values["last"] + 1)
    thetas = []
    with store.create_block(recipe) as file:
        for index, number in enumerate(numbers):
            seed = stream(values["seed"], values["setting"], number, "data")
            X, y, theta = simulate(seed, values["n"], values["d"], **values["design"])
            store.put_row(file, "X", index, len(numbers), X)
            store.put_row(file, "y", index, len(numbers), y)
            thetas.append(theta)
        store.put_all(file, {"number": numbers, "theta": thetas})
    return f"{len(numbers)} data sets"
