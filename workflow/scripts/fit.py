"""Run a method or a reference on a block."""

from _job import run

from fisher.study.jobs.fits import fit_block

run(fit_block, for_scenarios="scenario_fits:fit_block")
