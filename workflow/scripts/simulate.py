"""Simulate a block of data sets."""

from _job import run

from fisher.study.simulation import simulate_block

run(simulate_block)
