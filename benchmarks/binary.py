"""Logistic regression on real data sets, against NumPyro's NUTS."""

from against_nuts import compare
from real_models import BINARY


def main(reuse_times: bool) -> None:
    compare(BINARY, reuse_times)
