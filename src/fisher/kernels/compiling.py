"""Compile kernels with numba, into a cache that is safe to share.

Numba's own cache misses edits to inlined code, and two processes that write different variants of
a function at once can pair one's index with the other's machine code. So each combination of
kernel source, numba and CPU gets a folder of its own, and each kernel has a single signature:
whatever processes race in a folder, they write the same thing.
"""

import gc
import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any

import numba
from llvmlite import binding
from numba.core import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import IRLegalization

from fisher.support import progress

_SOURCE = Path(__file__).parent
# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# The release whose private cache interface is used below. Any other takes the usual way.
_TESTED_NUMBA = (0, 68)
# Numba's passes for what kernels lack: closures, contexts and expressions of whole arrays.
_IDLE_PASSES = {"inline_closure_likes", "with_lifting", "nopython_rewrites", "inline_overloads"}


def cpu_features() -> str:
    """Those that the kernels are compiled for."""
    features = numba.config.CPU_FEATURES
    return binding.get_host_cpu_features().flatten() if features is None else features


def _variant() -> str:
    cpu = numba.config.CPU_NAME or binding.get_host_cpu_name()
    features = cpu_features()
    digest = hashlib.sha256(f"{numba.__version__} {cpu} {features} {_digest(_SOURCE)}".encode())
    return f"kernels-{digest.hexdigest()[:16]}"


@cache
def _digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]


@cache
def cache_folder() -> Path | None:
    """The first writable place for compiled kernels, or None if there is none."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [numba.config.CACHE_DIR, _SOURCE / "__pycache__", Path(user_cache, "fisher-vi")]
    variant = _variant()
    for place in filter(None, places):
        with suppress(OSError):
            folder = Path(place, variant)
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def kernel(function: Callable[..., Any]) -> Any:
    """Compile, on first use, a function that Python calls. It allocates nothing."""
    folder = cache_folder()
    users_folder = numba.config.CACHE_DIR
    # Numba reads this setting once, while decorating.
    numba.config.CACHE_DIR = str(folder or "")
    try:
        options = _OPTIONS | _pipeline(_KernelLibrary)
        result = numba.njit(function, cache=folder is not None, nogil=True, _nrt=False, **options)
    finally:
        numba.config.CACHE_DIR = users_folder
    if folder and numba.version_info.short == _TESTED_NUMBA and not numba.config.DISABLE_JIT:
        _load_without_compiler(result._cache)
        _key_by_content(result._cache, folder, Path(function.__code__.co_filename))
    return result


def _key_by_content(store: Any, folder: Path, source: Path) -> None:
    """Numba goes by the source's path and date, so each clone or environment would compile anew."""
    stamp = _file_digest(source)
    name = f"{store._impl.filename_base}.{stamp}"
    store._cache_path = str(folder)
    store._impl.locator.ensure_cache_path = lambda: folder.mkdir(parents=True, exist_ok=True)
    store._cache_file = type(store._cache_file)(str(folder), name, stamp)


@cache
def _file_digest(source: Path) -> str:
    return hashlib.sha256(source.read_bytes()).hexdigest()[:12]


def _load_without_compiler(store: Any) -> None:
    """Numba sets its whole compiler up before it reads its cache, which doubles a fit's start-up.

    Kernels use no part of numba's runtime, so their machine code loads without that.
    """

    def load(signature: Any, context: Any) -> Any:
        with store._guard_against_spurious_io_errors():
            return store._load_overload(signature, context)

    store.load_overload = load


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, into its callers."""
    options = _OPTIONS | _pipeline(_InlinedLibrary)
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, _nrt=False, **options)


class _KernelLibrary(JITCodeLibrary):
    """Numba optimises three times, twice for the sake of reference counts, which kernels lack."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        # The wrapper only unpacks Python's arguments, yet it may be as long as the kernel.
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


class _InlinedLibrary(_KernelLibrary):
    """Its code is optimised where it is inlined, and needs no machine code of its own."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@register_pass(mutates_CFG=False, analysis_only=False)
class _KeepVariables(FunctionPass):
    """With no reference counts to lower, deleting a variable only makes more code to optimise."""

    _name = "fisher_keep_variables"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            block.body = [each for each in block.body if not isinstance(each, ir.Del)]
        return True


@cache
def _pipeline(library: type) -> dict[str, Any]:
    """The option that makes numba compile into this kind of library."""

    class Pipeline(Compiler):
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            progress.announce_compiling()
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            # Compiling makes millions of objects, which the collector would scan again and again.
            was_collecting = gc.isenabled()
            gc.disable()
            try:
                return super().compile_extra(function)
            finally:
                if was_collecting:
                    gc.enable()

        def define_pipelines(self) -> list[Any]:
            (manager,) = super().define_pipelines()
            manager.passes = [each for each in manager.passes if each[0].name() not in _IDLE_PASSES]
            manager.add_pass_after(_KeepVariables, IRLegalization)
            manager.finalize()
            return [manager]

    return {"pipeline_class": Pipeline} if numba.version_info.short == _TESTED_NUMBA else {}


@cache
def kernel_for(template: Callable[..., Any], **constants: Any) -> Any:
    """A kernel for each set of constants. A kernel has one signature, so a precision is one too."""
    return kernel(specialised(template, **constants))


def specialised(template: Callable[..., Any], **bindings: Any) -> Callable[..., Any]:
    """A copy of a function in which these global names stand for inlined functions or constants.

    Unlike a closure it can be cached: its name tells it from every other copy. A traced function
    goes by its ``digest``, so that an edit to one likelihood recompiles no other.
    """

    def describe(value: Any) -> str:
        if (function := getattr(value, "py_func", None)) is None:
            return getattr(value, "digest", None) or repr(value)
        return f"{function.__module__}.{function.__qualname__}"

    label = hashlib.sha256(" ".join(map(describe, bindings.values())).encode()).hexdigest()[:12]
    copy = FunctionType(template.__code__, template.__globals__ | bindings, template.__name__)
    copy.__qualname__ = f"{template.__name__}_{label}"
    return copy
