"""A design with its columns on the scale that a record's priors are stated on."""

from dataclasses import replace

import numpy as np

from fisher.formula.design import Design, Designed
from fisher.model.default_priors import Standard
from fisher.results.record import Record


def on_prior_scale(design: Design, record: Record) -> Design:
    """The design, standardised as the record's priors assume.

    That changes it if the priors were made for other rows, or for other values in them.
    """
    main, *others = record.standards
    pairs = zip(design.others.items(), others, strict=True)
    design = replace(_rescaled(design, main), others={k: _rescaled(x, s) for (k, x), s in pairs})
    if design.origin is None:
        return design
    # A prior by name is for the columns at zero, so they are not centred.
    model = record.model
    is_centred = any(each.intercept_sign for each in model.constants)
    origin = model.origin if is_centred and model.origin is not None else 0.0
    shift = (design.origin - origin) @ design.to_original
    return replace(design, X=design.X + shift) if shift.any() else design


def _rescaled(own: Designed, standard: Standard) -> Designed:
    if np.array_equal(own.to_original, standard.to_original):
        return own
    X = own.X @ np.linalg.solve(own.to_original, standard.to_original)
    return replace(own, X=X, to_original=standard.to_original)
