"""Exponential families to approximate with, and the protocol for adding one."""

from fisher.families.bounded import Beta, Gamma
from fisher.families.normal import DiagonalNormal, FixedVarianceNormal, Normal
from fisher.families.protocol import Family

__all__ = ["Beta", "DiagonalNormal", "Family", "FixedVarianceNormal", "Gamma", "Normal"]
