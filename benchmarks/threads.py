"""A large fit on one core and on two."""

from functools import partial

from harness import duration, large_data, print_table, side_by_side

import fisher


def main() -> None:
    rows = []
    for n, d in ((10**6, 20), (10**5, 50), (10**5, 200)):
        X, y = large_data(n, d)
        one, two = side_by_side(*(partial(fisher.fit, X, y, threads=count) for count in (1, 2)))
        rows.append((f"{n:,}", d, duration(one), duration(two), f"{one / two:.2f}"))
    print_table(("n", "d", "`threads=1`", "`threads=2`", "Ratio"), rows)
