"""Designs for power.yaml and calibration.yaml. Each returns a table without its response."""

import numpy as np
import pandas as pd


def cluster_trial(rng: np.random.Generator, clinics: int, patients: int = 20) -> pd.DataFrame:
    """Every second clinic is treated."""
    clinic = np.arange(clinics).repeat(patients)
    return pd.DataFrame({"clinic": clinic, "arm": clinic % 2})


def small_groups(rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame({"g": np.arange(60) // 2})


def everything(rng: np.random.Generator) -> pd.DataFrame:
    """48 rows with a column for each kind of term, the same for every data set."""
    row, fixed = np.arange(48), np.random.default_rng(0)
    columns = {"x": fixed.normal(size=48), "z": fixed.normal(size=48), "t": row % 12}
    columns |= {"g": row % 8, "h": fixed.integers(8, size=48), "n": 6 + row % 5}
    return pd.DataFrame(columns | {"s": fixed.uniform(0.3, 1, 48), "end": fixed.uniform(1, 4, 48)})
