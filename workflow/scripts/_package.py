"""What the Snakefile and each script need first: one thread, and the ``fisher`` beside them.

The package is loaded by its place, so a rule's environment need not have it installed, and nothing
else from the caller's environment becomes importable with it.
"""

import gc
import os
import sys
from importlib import util
from pathlib import Path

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


if "fisher" not in sys.modules:
    _keep_bytecode()
    _load_package()
