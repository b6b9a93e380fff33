"""Whether to integrate a model's effects out, and how."""

import math
from collections.abc import Callable

import numpy as np

from fisher.kernels.simd import LANES
from fisher.support.arrays import Array
from fisher.targets.latent.density import Density
from fisher.targets.latent.marginals.exact import ExactIntegral
from fisher.targets.latent.marginals.levels import LevelTables, shared_prior
from fisher.targets.latent.marginals.marginal import Marginal
from fisher.targets.latent.marginals.quadrature import Quadrature
from fisher.targets.protocols import Whitened

# What chains cost however small the data, in rows times nodes.
_CHAINS_OVERHEAD = 15_000
# With at most so many levels chains are slow, and are worth so many nodes.
_VERY_FEW_LEVELS, _NODES_FOR_FEW = 6, 100
# Work is counted in the steps of a row's log likelihood. Each row at each node takes so many more,
# each entry of the factor so many, and each effect that is drawn so many.
_PER_ROW, _PER_ENTRY, _PER_EFFECT = 8, 30, 300
# About the draws that the limits take: quasi-random ones, and even ones from a mixture and pilots.
_USUAL_QUASI_RANDOM, _FEWEST_FROM_A_MIXTURE = 3072, 4096
# In sds of t: where the effects' noise is measured. With more than this, weights often fail.
_PLACES, _MOST_NOISE = (0.0, 0.0, -2.5, 2.5), 0.7
# The work of fitting a mixture, whatever the data.
_MIXTURE_WORK = 1.5e8


def find_marginal(
    density: Density, normal: tuple[Array, Array], has_one_mode: bool
) -> Marginal | None:
    """The marginal density. None if there is none, or if drawing the effects is cheaper.

    The ``normal`` is of the coefficients and t. A rule's nodes serve about one mode alone.
    """
    if density.model.shrinkages:
        return None  # Each shrunk slope has a funnel of its own, which only the frame removes.
    with np.errstate(all="ignore"):
        if density.has_exact_sites and density.placement.is_exact:
            exact = ExactIntegral(density, normal)
            return exact if exact.is_accurate else None
        if not has_one_mode or (prior := shared_prior(density)) is None:
            return None
        tables, constants = LevelTables(density, prior), density.model.constants
        # Under a large sd, cut points or a baseline trade with so few levels' effects. The nodes
        # do not follow that far, and every rule misses the same tail.
        if tables.count <= _VERY_FEW_LEVELS and any(block.intercept_sign for block in constants):
            return None
        quadrature = Quadrature(density, normal, tables)
        # Chains need more gradients than weighted draws need densities, and more as they grow.
        nodes = 6.0 * density.latent**0.25 / tables.q
        nodes = _NODES_FOR_FEW if tables.count <= _VERY_FEW_LEVELS else nodes
        affordable = (nodes * density.arrangement.n + _CHAINS_OVERHEAD) / quadrature.rows
        return quadrature if quadrature.settle(affordable) else None


def worth_of_joint_draws(marginal: Marginal, fewest: int, frame: Callable[[], Whitened]) -> int:
    """How many weighted draws with the effects cost as much as a quadrature's, of which there
    would be at least the ``fewest``. It is 0 unless so many should be enough.

    Such a draw takes each row once, and not at every node. But if the effects give its log weight
    the sd s, it takes exp(s²) times as many, and the ``frame`` is made to measure that.
    """
    if not isinstance(marginal, Quadrature):
        return 0
    density = marginal.density
    of_row = len(density.functions.values.steps) + _PER_ROW
    work = max(fewest, _USUAL_QUASI_RANDOM) * marginal.rows * marginal.nodes * of_row
    of_factor = _PER_ENTRY * len(density.precision.rows) + _PER_EFFECT * density.latent
    draws = int((work - _MIXTURE_WORK) / (density.arrangement.n * of_row + of_factor))
    if draws < _FEWEST_FROM_A_MIXTURE:
        return 0
    z = np.random.default_rng(0).standard_normal((density.d + density.latent, len(_PLACES) * LANES))
    z[density.p : density.d] = np.repeat(_PLACES, LANES)
    with np.errstate(all="ignore"):
        logs = frame().log_density(z) + 0.5 * (z * z).sum(axis=0)
        variance = logs.reshape(-1, LANES).var(axis=1, ddof=1).mean()
    return draws if variance < min(_MOST_NOISE**2, math.log(draws / _FEWEST_FROM_A_MIXTURE)) else 0
