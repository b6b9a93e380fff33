"""The ``fisher-vi`` command."""

from fisher.cli.main import main

__all__ = ["main"]
