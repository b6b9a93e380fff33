"""What a type checker sees of the public names. CI's mypy reads this file too."""

import runpy
from pathlib import Path
from typing import TYPE_CHECKING

import fisher

if TYPE_CHECKING:
    # Were any untyped, mypy would find its comment unused.
    fisher.fit_formula("y ~ x", "data.csv").sumary()  # type: ignore[attr-defined]
    print(fisher.fit([[1.0]], [1]).diagnose().relaible)  # type: ignore[attr-defined]
    fisher.fit_formulas("y ~ x", "data.csv")  # type: ignore[attr-defined]


def test_the_stub_has_each_public_name() -> None:
    stub = runpy.run_path(str(Path(fisher.__file__).with_suffix(".pyi")))
    declared = {name for name in stub if not name.startswith("__")} | {"__version__"}
    assert declared == set(vars(fisher)["__all__"])
    assert all(stub[name] is getattr(fisher, name) for name in declared)
