"""A mixed model's density in coordinates without a funnel, at sixteen points side by side.

A level's effects are u = Λv, where Λ is the root of their prior covariance. If the data's log
likelihood were ω (gᵀu − ½ uᵀWu), v would have the precision R Rᵀ = I + ω ΛᵀWΛ, and

    v = R⁻ᵀ(R⁻¹ω Λᵀg + z)

would make z standard normal. W is fixed, and g is linear in the unknowns that come later, so the
levels are placed from the last to the first. ω says how the other sds weaken the data. However
good these guesses are, the change of variables is exact.

Binary rows that agree with each other only bound their level's effect. As the sds grow, its
posterior widens and moves outwards in proportion. So such levels may have an ω of their own, and
the part of g that is constant then grows as 1 / √ω.

Arrays with a row of lanes for each number are read by ``at``. The rows of z are the coefficients,
the hyperparameters, and the effects. The unknowns are the effects, and then the coefficients.
"""

import math
from typing import NamedTuple

from fisher.kernels import simd
from fisher.kernels.compiling import inlined
from fisher.kernels.simd import Vector, add, at, entry, put
from fisher.kernels.simd.elementary import exp, log
from fisher.support.arrays import Array, Indices

# Where a hyperparameter's warp begins to bend. See ``targets/mixed/warping.py``.
KNEE = 1.5


class ParameterMap(NamedTuple):
    """From z to the coefficients and the hyperparameters."""

    # The working coordinates are centre + root z.
    centre: Array
    root: Array
    warps: Array
    # Times the scales and 1, the coefficients' mean. The axes are stretched before they add to it.
    drift: Array
    axes: Array
    # Times the squared scales and 1: the squared stretches, then each factor's 1 / ω.
    inflation: Array
    prior_precision: float
    # The scales' prior rates.
    rates: Array
    # The density is multiplied by 1 + tilt · scale², for each scale.
    tilts: Array
    # The columns of each correlation, and its prior's shape.
    pairs: Indices
    shapes: Array


class Levels(NamedTuple):
    """From z to the effects."""

    # A row for each run of levels with one ω: its first unknown, levels, first column, q, first
    # entry of W, and how many levels to reflect once it is placed.
    spans: Indices
    # W, and g = pulls − coupling · unknowns, with the coupling as compressed rows.
    information: Array
    pulls: Array
    starts: Indices
    partners: Indices
    coupling: Array
    # Empty, or at each level's first effect the share of its run's change in 1 / ω that it takes.
    shares: Array


class ParameterSpace(NamedTuple):
    """Work space for the parameters. A name with ``by`` holds the density's gradient in that."""

    # The working coordinates, but for the hyperparameters, which stand here warped.
    working: Array
    by_working: Array
    # For each hyperparameter: its warp's slope, and the slope of that slope's logarithm.
    bends: Array
    scales: Array
    # The stretches, then each factor's ω.
    stretches: Array
    by_log_inflation: Array
    roots: Array
    by_roots: Array
    unknowns: Array
    by_unknowns: Array
    # In doubles.
    density: Array


class Work(NamedTuple):
    """Work space for the levels."""

    # For each effect: ωg, R⁻¹ω Λᵀg and v. For each level: R, with its diagonal inverted.
    kept: Array
    pivots: Array
    small: Array


@inlined
def _hyperbolic(x: Vector) -> tuple[Vector, Vector, Vector]:
    """tanh, sech and log sech."""
    e = exp(simd.negative_absolute(x))
    share = 1.0 / (1.0 + e * e)
    tanh, log_sech = (1.0 - e * e) * share, log(2.0 * share) - simd.absolute(x)
    return simd.where_negative(x, 0.0 - tanh, tanh), 2.0 * e * share, log_sech


@inlined
def place_parameters(c: ParameterMap, s: ParameterSpace, z: Array) -> None:
    """Find the coefficients and Λ, and begin the density with their prior and the Jacobian."""
    d, p, scales, columns = len(c.centre), len(c.axes), len(c.rates), len(s.roots)
    zero = density = simd.like(at(z, 0), 0.0)
    for i in range(d):
        value = zero + entry(c.centre, i)
        for j in range(d):
            value += entry(c.root, i * d + j) * at(z, j)
        put(s.working, i, value)
    for i in range(d - p):
        x = at(s.working, p + i) * (1.0 / KNEE)
        hypotenuse = simd.square_root(1.0 + x * x)
        u = log(simd.absolute(x) + hypotenuse)
        u = simd.where_negative(x, 0.0 - u, u)
        a, b, upper, lower = c.warps[i, 0], c.warps[i, 1], c.warps[i, 2], c.warps[i, 3]
        up, down, pace = exp(upper * u), exp(-lower * u), (1.0 / KNEE) / hypotenuse
        put(s.working, p + i, a + b * ((up - 1.0) / upper - (down - 1.0) / lower))
        put(s.bends, 2 * i, b * (up + down) * pace)
        put(s.bends, 2 * i + 1, ((upper * up - lower * down) / (up + down) - x / hypotenuse) * pace)
        density += log((up + down) / hypotenuse)
    for i in range(scales):
        scale = exp(at(s.working, p + i))
        put(s.scales, i, scale)
        density += at(s.working, p + i) - entry(c.rates, i) * scale
        if entry(c.tilts, i) > 0:
            density += log(1.0 + entry(c.tilts, i) * scale * scale)
    for i in range(columns):
        put(s.roots, i * (columns + 1), at(s.scales, scales - columns + i))
        for j in range(i + 1):
            put(s.by_roots, i * columns + j, zero)
    for pair in range(len(c.pairs)):
        i, j = entry(c.pairs, 2 * pair), entry(c.pairs, 2 * pair + 1)
        tanh, sech, log_sech = _hyperbolic(at(s.working, p + scales + pair))
        left = at(s.roots, i * (columns + 1))
        put(s.roots, i * columns + j, left * tanh)
        put(s.roots, i * (columns + 1), left * sech)
        density += 2.0 * entry(c.shapes, pair) * log_sech
    for i in range(len(c.inflation)):
        value = zero + entry(c.inflation, i * (scales + 1) + scales)
        for j in range(scales):
            value += entry(c.inflation, i * (scales + 1) + j) * at(s.scales, j) * at(s.scales, j)
        put(s.stretches, i, simd.square_root(value) if i < p else 1.0 / value)
        if i < p:
            density += 0.5 * log(value)
    for i in range(p):
        value = zero + entry(c.drift, i * (scales + 1) + scales)
        for j in range(scales):
            value += entry(c.drift, i * (scales + 1) + j) * at(s.scales, j)
        for j in range(p):
            value += entry(c.axes, i * p + j) * (at(s.stretches, j) * at(s.working, j))
        put(s.unknowns, len(s.unknowns) - p + i, value)
        put(s.by_unknowns, len(s.unknowns) - p + i, value * -c.prior_precision)
        density -= 0.5 * c.prior_precision * value * value
    put(s.density, 0, simd.widen(density))


@inlined
def _solve(w: Work, pivot: int, q: int, first: int) -> None:
    """x ← R⁻¹x, for the x in ``small`` from its row ``first``."""
    for i in range(q):
        value = at(w.small, first + i)
        for j in range(i):
            value -= at(w.pivots, pivot + i * q + j) * at(w.small, first + j)
        put(w.small, first + i, value * at(w.pivots, pivot + i * q + i))


@inlined
def solve_transposed(w: Work, pivot: int, q: int, first: int, stride: int) -> None:
    for i in range(q - 1, -1, -1):
        value = at(w.small, first + i * stride)
        for j in range(i + 1, q):
            value -= at(w.pivots, pivot + j * q + i) * at(w.small, first + j * stride)
        put(w.small, first + i * stride, value * at(w.pivots, pivot + i * q + i))


@inlined
def _inform(
    information: Array, roots: Array, small: Array, pivot: int, corner: int, q: int, omega: Vector
) -> None:
    """ωWΛ, into the first q² rows of ``small``."""
    for i in range(q):
        for j in range(q):
            value = simd.like(omega, 0.0)
            for m in range(j, q):
                weight = entry(information, pivot + i * q + m)
                value += weight * at(roots, corner + m * len(roots) + j)
            put(small, i * q + j, omega * value)


@inlined
def _reflect(x: Array, first: int, levels: int, q: int) -> None:
    """Exchange the last level with the direction that all have in common."""
    for i in range(first, first + q if levels else first):
        share, last = 1.0 / math.sqrt(levels), i + (levels - 1) * q
        move = 0.0 - at(x, last)
        for level in range(levels):
            move += share * at(x, i + level * q)
        move = move / (1.0 - share)
        for level in range(levels):
            add(x, i + level * q, -share * move)
        add(x, last, move)


@inlined
def _own_omega(c: Levels, first: int, omega: Vector) -> tuple[Vector, Vector, Vector]:
    """A level's ω, the factor for its constant pulls, and the slope of its log ω in its run's."""
    one = simd.like(omega, 1.0)
    if len(c.shares) == 0:
        return omega, one, one
    share = entry(c.shares, first)
    inverse = share / omega + (one - share)
    own = 1.0 / inverse
    return own, simd.square_root(inverse), 1.0 - (one - share) * own


@inlined
def place_levels(
    c: Levels, s: ParameterSpace, w: Work, z: Array, factor: int, q: int, density: bool
) -> None:
    """Find one factor's effects, and perhaps add their prior and the Jacobian to the density."""
    d, columns, span = len(s.working), len(s.roots), c.spans[factor]
    corner, x = span[2] * (columns + 1), q * q
    of_run = at(s.stretches, len(s.stretches) - len(c.spans) + factor)
    zero, total = simd.like(of_run, 0.0), at(s.density, 0)
    for level in range(span[1] - 1, -1, -1):
        first, pivot = span[0] + level * q, span[4] + level * q * q
        omega, growth, _ = _own_omega(c, first, of_run)
        for e in range(first, first + q):
            pull = growth * entry(c.pulls, e)
            for m in range(entry(c.starts, e), entry(c.starts, e + 1)):
                pull -= entry(c.coupling, m) * at(s.unknowns, entry(c.partners, m))
            put(w.kept, 3 * e, omega * pull)
        _inform(c.information, s.roots, w.small, pivot, corner, q, omega)
        for i in range(q):
            for j in range(i + 1):
                value = zero
                for m in range(i, q):
                    value += at(s.roots, corner + m * columns + i) * at(w.small, m * q + j)
                for m in range(j):
                    value -= at(w.pivots, pivot + i * q + m) * at(w.pivots, pivot + j * q + m)
                if j < i:
                    value *= at(w.pivots, pivot + j * q + j)
                else:
                    value = 1.0 / simd.square_root(simd.maximum(0.0, value) + 1.0)
                put(w.pivots, pivot + i * q + j, value)
            value = zero
            for m in range(i, q):
                value += at(s.roots, corner + m * columns + i) * at(w.kept, 3 * (first + m))
            put(w.small, x + i, value)
        _solve(w, pivot, q, x)
        for i in range(q):
            put(w.kept, 3 * (first + i) + 1, at(w.small, x + i))
            add(w.small, x + i, at(z, d + first + i))
        solve_transposed(w, pivot, q, x, 1)
        for i in range(q):
            v, value = at(w.small, x + i), zero
            for j in range(i + 1):
                value += at(s.roots, corner + i * columns + j) * at(w.small, x + j)
            put(w.kept, 3 * (first + i) + 2, v)
            put(s.unknowns, first + i, value)
            put(s.by_unknowns, first + i, zero)
            if density:
                total += simd.widen(log(at(w.pivots, pivot + i * q + i)) - 0.5 * v * v)
    put(s.density, 0, total)
    _reflect(s.unknowns, span[0], span[5], q)


@inlined
def pull_levels(
    c: Levels, s: ParameterSpace, w: Work, z: Array, gradient: Array, factor: int, q: int
) -> None:
    """Take the gradient in one factor's effects back to z, Λ, ω and the later unknowns."""
    d, columns, span = len(s.working), len(s.roots), c.spans[factor]
    corner, square, x = span[2] * (columns + 1), q * q, 2 * q * q
    own = len(s.stretches) - len(c.spans) + factor
    of_run = at(s.stretches, own)
    zero = by_log_run = simd.like(of_run, 0.0)
    _reflect(s.by_unknowns, span[0], span[5], q)
    for level in range(span[1]):
        first, pivot = span[0] + level * q, span[4] + level * q * q
        omega, growth, pace = _own_omega(c, first, of_run)
        by_log_omega = zero
        for i in range(q):
            value = 0.0 - at(w.kept, 3 * (first + i) + 2)
            for m in range(i, q):
                value += at(s.roots, corner + m * columns + i) * at(s.by_unknowns, first + m)
            put(w.small, x + i, value)
        _solve(w, pivot, q, x)
        # Minus twice the gradient in R Rᵀ is R⁻ᵀ N R⁻¹, for this symmetric N.
        for i in range(q):
            put(gradient, d + first + i, at(w.small, x + i))
            whole = at(z, d + first + i) + at(w.kept, 3 * (first + i) + 1)
            for j in range(i + 1):
                value = whole * at(w.small, x + j)
                value += at(w.small, x + i) * at(w.kept, 3 * (first + j) + 1)
                put(w.small, square + i * q + j, value)
                put(w.small, square + j * q + i, value + 1.0 if i == j else value)
        for i in range(q):
            solve_transposed(w, pivot, q, square + i, q)
        for i in range(q):
            solve_transposed(w, pivot, q, square + i * q, 1)
        solve_transposed(w, pivot, q, x, 1)
        _inform(c.information, s.roots, w.small, pivot, corner, q, omega)
        for i in range(q):
            e, by_pull = first + i, zero
            for j in range(i + 1):
                root, bent = at(s.roots, corner + i * columns + j), zero
                for m in range(q):
                    bent += at(w.small, i * q + m) * at(w.small, square + m * q + j)
                pulled = at(w.kept, 3 * e) * at(w.small, x + j)
                direct = at(s.by_unknowns, e) * at(w.kept, 3 * (first + j) + 2)
                add(s.by_roots, corner + i * columns + j, direct + pulled - bent)
                by_log_omega += root * (pulled - 0.5 * bent)
                by_pull -= omega * root * at(w.small, x + j)
            if len(c.shares):
                by_log_omega += 0.5 * by_pull * growth * entry(c.pulls, e)
            for m in range(entry(c.starts, e), entry(c.starts, e + 1)):
                add(s.by_unknowns, entry(c.partners, m), entry(c.coupling, m) * by_pull)
        by_log_run += pace * by_log_omega
    put(s.by_log_inflation, own, 0.0 - by_log_run)


@inlined
def pull_parameters(
    c: ParameterMap, s: ParameterSpace, by_log_scale: Vector, gradient: Array
) -> None:
    """Finish the gradient in z. ``by_log_scale`` is the likelihood's, in its own scale."""
    d, p, scales, columns = len(c.centre), len(c.axes), len(c.rates), len(s.roots)
    zero, first = simd.like(by_log_scale, 0.0), len(s.unknowns) - p
    for j in range(p):
        value = zero
        for i in range(p):
            value += entry(c.axes, i * p + j) * at(s.by_unknowns, first + i)
        value *= at(s.stretches, j)
        put(s.by_working, j, value)
        put(s.by_log_inflation, j, 0.5 * (value * at(s.working, j) + 1.0))
    for j in range(scales):
        scale, linear = at(s.scales, j), zero - entry(c.rates, j)
        square = entry(c.tilts, j) / (1.0 + entry(c.tilts, j) * scale * scale)
        for i in range(len(c.inflation)):
            inverse = at(s.stretches, i)
            if i < p:
                inverse = 1.0 / (inverse * inverse)
                linear += entry(c.drift, i * (scales + 1) + j) * at(s.by_unknowns, first + i)
            square += entry(c.inflation, i * (scales + 1) + j) * inverse * at(s.by_log_inflation, i)
        put(s.by_working, p + j, 1.0 + scale * (linear + 2.0 * scale * square))
    add(s.by_working, p, by_log_scale)
    # Undo the correlations, so that the diagonal holds the sds again.
    for pair in range(len(c.pairs) - 1, -1, -1):
        i, j = entry(c.pairs, 2 * pair), entry(c.pairs, 2 * pair + 1)
        tanh, sech, _ = _hyperbolic(at(s.working, p + scales + pair))
        left, by_left = at(s.roots, i * (columns + 1)), at(s.by_roots, i * (columns + 1))
        by_entry = at(s.by_roots, i * columns + j)
        slope = left * (by_entry * sech - by_left * tanh) - 2.0 * entry(c.shapes, pair) * tanh
        put(s.by_working, p + scales + pair, slope)
        put(s.roots, i * (columns + 1), left / sech)
        put(s.by_roots, i * (columns + 1), by_entry * tanh + by_left * sech)
    for i in range(columns):
        by_log = at(s.roots, i * (columns + 1)) * at(s.by_roots, i * (columns + 1))
        add(s.by_working, p + scales - columns + i, by_log)
    for i in range(d - p):
        slope = at(s.by_working, p + i) * at(s.bends, 2 * i) + at(s.bends, 2 * i + 1)
        put(s.by_working, p + i, slope)
    for j in range(d):
        value = zero
        for i in range(d):
            value += entry(c.root, i * d + j) * at(s.by_working, i)
        put(gradient, j, value)
