"""Simulate a block of data sets."""

from _job import run

from fisher.study.jobs.simulation import simulate_block

run(simulate_block, for_scenarios="scenario_data:simulate_block")
