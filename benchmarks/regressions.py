"""Real models of every family and link, against NumPyro's NUTS."""

from against_nuts import compare
from real_models import REGRESSIONS


def main(reuse_times: bool) -> None:
    compare(REGRESSIONS, reuse_times)
