"""Make some tables or figures, or the report."""

from _job import run

from fisher.study.summaries.jobs import summarise

run(summarise)
