"""What every script needs first: one thread, and the copy of ``fisher`` that this file came with.

The package is loaded by its place, so a rule's environment need not have it installed, and nothing
else from the caller's environment becomes importable with it.
"""

import gc
import os
import sys
from collections.abc import Callable
from importlib import util
from pathlib import Path
from typing import Any

for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR"):
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
# Most jobs take a second, a fifth of which would go on searching the libraries for garbage.
gc.set_threshold(100_000)


def _keep_bytecode() -> None:
    """Where Python writes none, as in many containers, every job would compile NumPy anew."""
    numpy = util.find_spec("numpy")
    if sys.dont_write_bytecode and numpy and not os.path.exists(numpy.cached or ""):
        sys.pycache_prefix = os.path.abspath(os.path.join(".snakemake", "bytecode"))
        sys.dont_write_bytecode = False


def _load_package() -> None:
    root = Path(__file__).absolute().parents[2]
    # In a wheel the workflow lies inside the package.
    package = root / "src" / "fisher" if (root / "src").is_dir() else root.parent
    spec = util.spec_from_file_location("fisher", package / "__init__.py")
    assert spec is not None
    assert spec.loader is not None
    sys.modules["fisher"] = module = util.module_from_spec(spec)
    spec.loader.exec_module(module)


def run(job: Callable[[Any], str]) -> None:
    """Call ``job`` with the recipe on the command line, and print its outcome or its error."""
    from fisher.escaping import printable
    from fisher.study.recipes import Recipe

    # Or a user's method that imports its own "metrics" could get the script of that name.
    sys.path[:] = [
        path for path in sys.path if Path(path).resolve() != Path(__file__).resolve().parent
    ]
    recipe = Recipe.from_text(sys.argv[1])
    try:
        outcome = job(recipe)
    except ValueError as error:
        sys.exit(f"Error: {printable(str(error))}")
    print(f"{recipe.parameters.get('name', recipe.path)}: {printable(outcome)}")
    gc.freeze()


if "fisher" not in sys.modules:
    _keep_bytecode()
    _load_package()
