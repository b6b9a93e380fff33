"""The look of every figure, and how it is saved."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import seaborn as sns
from matplotlib.figure import Figure

from fisher.storage import write_atomically


@contextmanager
def journal_style() -> Iterator[None]:
    # Type 42 fonts, because journals refuse Type 3.
    settings: Any = {"pdf.fonttype": 42, "axes.spines.top": False, "axes.spines.right": False}
    with sns.axes_style("ticks"), sns.plotting_context("paper"), matplotlib.rc_context(settings):
        yield


def save_figure(figure: Figure, stem: Path, dpi: int = 200) -> None:
    """Write ``stem``.pdf and ``stem``.png, with no date, so that equal figures are equal files."""
    for suffix, metadata in (("pdf", {"CreationDate": None}), ("png", {})):
        image = io.BytesIO()
        figure.savefig(image, format=suffix, dpi=dpi, metadata=metadata)
        write_atomically(stem.with_name(f"{stem.name}.{suffix}"), image.getbuffer())
