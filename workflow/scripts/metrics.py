"""Measure a method's errors on a block."""

from _job import run

from fisher.study.jobs.metrics import measure_block

run(measure_block)
