"""The step control of every damped iteration ψ ← ψ + ρ · step.

It is plain Python, which the compiled IRLS inlines, so that the others need not load numba.
"""

# ρ is multiplied by this when a step is taken back.
RETREAT = 0.25


def next_damping(
    damping: float, before: float, overlap: float, after: float, least: float, most: float
) -> float:
    """The ρ that would have left the shortest step, from the last two (Barzilai and Borwein).

    ``before`` and ``after`` are the squared lengths of the undamped steps on either side of a move
    by ``damping``, and ``overlap`` is their inner product. If the step changes linearly, it is
    s₀ + (ρ / damping)(s₁ − s₀) after a move by ρ, which is shortest at the ratio below.
    """
    gain, change = before - overlap, before - 2.0 * overlap + after
    best = damping * gain / change if gain > 0.0 and change > 0.0 else 2.0 * damping
    return min(most, max(best, least))
