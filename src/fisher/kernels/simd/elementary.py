"""Elementary functions on vectors. The library's versions are scalar, and many times slower."""

import math

from fisher.kernels.simd import Register, generated

LN2 = math.log(2.0)
LOG2E = 1.0 / LN2
# Adding this rounds a double to an integer, which is left in the low bits.
_ROUNDER, _SINGLE_ROUNDER = 1.5 * 2.0**52, 1.5 * 2.0**23

# fmt: off
# Least squares for 2^r on |r| ≤ 1/2, exact at 0. Relative error 1e-12.
_EXP2 = (
    1.3188822322252666e-06, 1.530969308479254e-05, 0.00015403775204446486,
    0.0013333452255631618, 0.009618128695316528, 0.05550410939101068,
    0.24022650697736478, 0.6931471805465892, 1.0,
)
# The same for singles. Relative error 1e-7.
_SINGLE_EXP2 = (0.00132186773, 0.00967170722, 0.0555089306, 0.240222379, 0.693146856, 1.0)
# Chebyshev interpolant of Φ(−z) exp(z²/2) / t in t = 4 / (4 + z), z ≤ 38. Relative error 1e-9.
_MILLS = (
    -0.011100112316191901, 0.06065015131486903, -0.12285502802076458, 0.10799530978956809,
    -0.05904488060826592, 0.04922011332930367, 0.03665622786421194, 0.06456272569680965,
    0.08093881962921234, 0.09350541785844199, 0.0997356947086496, 0.09973556053239309,
)
# Chebyshev interpolant of t Φ⁻¹(u) / (2u − 1) in t = (5 − log 4u(1 − u))^(−1/2), mapped to
# [−1, 1]. Relative error 2e-10.
_QUANTILE = (
    -0.0002458756283411513, 0.0005224200583103558, 0.002098446873866993,
    -0.0037444016526696146, -0.008486701807629761, 0.012763875610171057,
    0.021871907861247524, -0.028135204037643358, -0.04098438836231451,
    0.045998386132114516, 0.060920859391948724, -0.05995262849486577,
    -0.0773775371196784, 0.06353383674364867, 0.09000010847805856,
    -0.051054876998376665, -0.10095920009125536, 0.01550263134475911,
    0.10846788672193018, 0.07179710011594961, -0.10374644560698282,
    -0.43546703153955696, 0.9771759536983301,
)
_QUANTILE_SCALE, _QUANTILE_SHIFT = 6.828030191731377, -2.053587932226456
# fmt: on
_SINGLE_ATANH, _ATANH, _LONG_ATANH = (
    tuple(2.0 / power for power in range(highest, 0, -2)) for highest in (13, 17, 25)
)


@generated
def exp2(x: Register) -> Register:
    """2^x for x ≤ 1,000. Below −1,000 it stays at 2^−1000, clear of slow subnormal numbers.

    For singles the limits are 100 and −60.
    """
    x, rounder = x.at_least(-60.0 if x.single else -1000.0), _rounder(x)
    rounded = x + rounder
    power = (x - (rounded - rounder)).polynomial(_SINGLE_EXP2 if x.single else _EXP2)
    return power.add_to_exponent(rounded)


def _rounder(x: Register) -> float:
    return _SINGLE_ROUNDER if x.single else _ROUNDER


@generated
def exp(x: Register) -> Register:
    """eˣ, which stops at a ceiling that leaves room for sums and products."""
    return exp2.emit((x * LOG2E).at_most(60.0 if x.single else 700.0))


@generated
def log(x: Register) -> Register:
    """The natural logarithm of a positive normal number."""
    power = (x * math.sqrt(2.0)).exponent()
    mantissa = x.add_to_exponent(_rounder(x) - power)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return power * LN2 + ratio * (ratio * ratio).polynomial(_SINGLE_ATANH if x.single else _ATANH)


@generated
def log1p(x: Register) -> Register:
    """log(1 + x) for −1/2 ≤ x ≤ 1, with all its digits near 0."""
    ratio = x / (x + 2.0)
    return ratio * (ratio * ratio).polynomial(_SINGLE_ATANH if x.single else _LONG_ATANH)


@generated
def scaled_normal_tail(t: Register) -> Register:
    """Φ(−z) exp(z²/2) for z ≥ 0, given t = 4 / (4 + z)."""
    return t * t.polynomial(_MILLS)


@generated
def normal_quantile(u: Register) -> Register:
    root = (5.0 - log.emit((4.0 * u * (1.0 - u)).at_least(1e-16))).sqrt()
    factor = (_QUANTILE_SCALE / root + _QUANTILE_SHIFT).polynomial(_QUANTILE)
    return (2.0 * u - 1.0) * root * factor
