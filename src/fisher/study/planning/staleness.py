"""Whether a file on disk is what the config asks for, judged by the recipe that it records."""

from collections.abc import Callable
from pathlib import Path

from fisher.errors import StorageError
from fisher.storage import NewerFormatError
from fisher.study.planning.plan import Summary
from fisher.study.recipes import Recipe
from fisher.study.store import recorded_digest


def block_is_stale(recipe: Recipe, warn: Callable[[str], None]) -> bool:
    """A damaged file is stale. One of a newer format raises, so that it is not overwritten."""
    if not Path(recipe.path).exists():
        return False
    try:
        return recorded_digest(recipe.path) != recipe.link.digest
    except NewerFormatError:
        raise
    except StorageError as error:
        warn(str(error))
        return True


def summary_is_stale(summary: Summary) -> bool:
    record = Path(summary.recipe.path)
    return record.exists() and record.read_bytes() != summary.recipe.text.encode()
