"""Make some tables or figures, or the report."""

from _job import run

from fisher.study.summaries.dispatch import summarise

run(summarise)
