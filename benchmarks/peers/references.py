"""Long runs of an outside sampler, kept between runs of the benchmarks."""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from real_models import MODELS

from peers.peer_design import PeerDesign, peer_design

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "fisher-vi", "benchmarks")

# The effective size to ask of the worst row, for models whose gradient is less work than this.
_SIZES = (10_000, 16_000), (70_000, 8_000), (10**6, 4_500), (np.inf, 2_000)


def cached(
    name: str, design: PeerDesign, settings: Any, make: Callable[[], Any], refresh: bool = False
) -> Any:
    """What ``make`` returned for the same model, data and settings, now or in an earlier run."""
    arrays = [design.y, design.trials, design.offset, design.weights, design.fixed.values]
    arrays += [array for block in design.blocks for array in (block.codes, block.columns.values)]
    digest = hashlib.sha256(json.dumps([design.kind, design.names, settings]).encode())
    for array in arrays:
        if array is not None:  # Rounded, as the last bits depend on the processor.
            digest.update(np.rint(1e4 * array).astype(np.int64).tobytes())
    file = CACHE / f"{name}-{digest.hexdigest()[:12]}.json"
    if refresh or not file.exists():
        text = json.dumps(make())
        CACHE.mkdir(parents=True, exist_ok=True)
        (partial := file.with_suffix(f".{os.getpid()}")).write_text(text)
        partial.replace(file)
    return json.loads(file.read_text())


def cached_time(name: str, design: PeerDesign, settings: Any, make: Callable[[], Any]) -> Any:
    """Measured afresh, unless ``run.py --reuse-times`` asks for the last measurement."""
    return cached(name, design, settings, make, refresh=not os.environ.get("REUSE_PEER_TIMES"))


def reference(name: str) -> dict[str, Any]:
    """See ``long_nuts.run``."""
    design, centred = peer_design(MODELS[name]), MODELS[name].centred
    work = design.fixed.values.size + sum(10 * len(design.y) for _ in design.blocks)
    settings = {
        "ess": next(size for limit, size in _SIZES if work < limit),
        "acceptance": 0.95 if design.blocks and work < 10_000 else 0.85,
        "double": bool(work < 70_000 or design.kind != "logit"),
    }

    def make() -> dict[str, Any]:
        from peers import long_nuts
        from peers.peer_density import PeerDensity

        return long_nuts.run(PeerDensity(design, centred), **settings)

    # A reference carries its own standard errors, so it holds whatever settings made it.
    return cached(f"{name}-reference", design, None, make)


def nuts_run(name: str) -> dict[str, Any]:
    """The timed peer, with its best settings. See ``timed_nuts.Sampler.run``."""
    design, centred = peer_design(MODELS[name]), MODELS[name].centred
    search: dict[str, Any] = {}

    def best_settings() -> dict[str, Any]:
        from peers import timed_nuts

        search.update(timed_nuts.run_best(design, centred))
        return search["settings"]

    def run() -> dict[str, Any]:
        from peers import timed_nuts

        return search or timed_nuts.Sampler(design, **settings).run()

    settings = cached(f"{name}-settings", design, centred, best_settings)
    return cached_time(f"{name}-nuts", design, settings, run)
