"""Read CSV, TSV, xlsx, Parquet, Stata and SPSS files as people save them."""

from fisher.tables.reading import read_table

__all__ = ["read_table"]
