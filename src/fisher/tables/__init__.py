"""Read CSV, TSV and xlsx files as people save them."""

from fisher.tables.reading import read_table

__all__ = ["read_table"]
