"""A fit from a formula as an HDF5 file: numbers and JSON, so that loading runs nothing."""

import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fisher.algorithms.estimate import Draws, Estimate
from fisher.algorithms.verdict import Diagnosis
from fisher.arrays import Array, require_finite
from fisher.errors import StorageError
from fisher.escaping import printable
from fisher.formula.coding import Coding
from fisher.formula_posterior import FormulaPosterior
from fisher.likelihoods import Rows
from fisher.likelihoods.logit import LOGIT
from fisher.limits import check_size
from fisher.record import Record
from fisher.storage import create_hdf5, open_hdf5, put
from fisher.targets.logistic import Logistic

FILE_NAME = "fit.h5"

_KIND = "fit"
_CURE = "A saved fit comes from 'fisher-vi fit --out', or from save() in Python."
_RECORD_ARRAYS = ("prior_mean", "prior_variance", "term_sds")


def is_saved_fit(path: Path) -> bool:
    try:
        with open_hdf5(path, _KIND, _CURE):
            return True
    except StorageError:
        return False


def write_fit(
    path: str | Path, method: str, estimate: Estimate, record: Record, diagnosis: Diagnosis
) -> None:
    """``estimate`` is in the data's units."""
    path = _locate(path)
    if path.exists() and path.stat().st_size and not is_saved_fit(path):
        raise StorageError(f"{path} exists and is not a saved fit. Move it, or save elsewhere.")
    described = {field.name: getattr(record, field.name) for field in fields(record)}
    with create_hdf5(path, _KIND) as file:
        file.attrs.update(
            method=method, iterations=estimate.iterations, failure=estimate.failure or ""
        )
        put(file, "terms", [printable(term) for term in record.coding.terms])
        draws, weights = estimate.draws()[:2] if estimate.draws else (None, None)
        arrays = {"mean": estimate.mean, "root": estimate.root, "draws": draws, "weights": weights}
        for name, values in arrays.items():
            if values is not None:
                put(file, name, values)
        for name in _RECORD_ARRAYS:
            put(file, name, described.pop(name))
        _put_text(file, "coding", described.pop("coding").to_json())
        _put_text(file, "record", json.dumps(described))
        file.create_group("diagnosis").attrs.update(asdict(diagnosis))
        info = file.create_group("info")
        for name, values in estimate.info.items():
            put(info, name, values)


def load(path: str | Path) -> FormulaPosterior:
    """Open a fit written by ``save`` or ``fisher-vi fit --out``: the file, or its folder."""
    path = _locate(path)
    with open_hdf5(path, _KIND, _CURE) as file:
        try:
            record = _read_record(file)
            d = record.coding.width
            check_size(1, d, "the model")
            estimate = _read_estimate(file, d)
            diagnosis = Diagnosis(**{k: _plain(v) for k, v in file["diagnosis"].attrs.items()})
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise StorageError(f"{path} is damaged ({printable(str(error))}). {_CURE}") from None
        method = str(file.attrs["method"])
    no_data = Logistic(np.empty((0, d)), Rows(np.empty(0)), LOGIT, np.zeros(d), 1.0)
    return FormulaPosterior(no_data, estimate, method, record, diagnosis)


def _locate(path: str | Path) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path


def _put_text(file: h5py.File, name: str, text: str) -> None:
    # As bytes, because an HDF5 string cannot have a checksum.
    put(file, name, np.frombuffer(text.encode(), np.uint8))


def _read_record(file: h5py.File) -> Record:
    return Record(
        **json.loads(file["record"][...].tobytes()),
        **{name: file[name][...] for name in _RECORD_ARRAYS},
        coding=Coding.from_json(file["coding"][...].tobytes().decode()),
    )


def _read_estimate(file: h5py.File, d: int) -> Estimate:
    def numbers(name: str, *shape: int) -> Array:
        if file[name].shape != shape:
            raise ValueError(f"{name} has the shape {file[name].shape}, not {shape}")
        values = np.asarray(file[name], dtype=float)
        require_finite(values, name)
        return values

    count = len(file.get("draws", ()))
    weights = numbers("weights", count) if "weights" in file else None
    return Estimate(
        mean=numbers("mean", d),
        root=numbers("root", d, d),
        iterations=int(file.attrs["iterations"]),
        failure=str(file.attrs["failure"]) or None,
        draws=Draws(numbers("draws", count, d), weights) if count else None,
        info={name: _plain(values[()]) for name, values in file["info"].items()},
    )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
