"""Make one data set of each scenario's cells before any job, so that a bad one is refused."""

import os
from collections.abc import Callable, Collection
from dataclasses import replace
from importlib import import_module
from typing import Any

from fisher.study.jobs.isolation import ProcessLostError, Worker
from fisher.study.planning.plan import Plan
from fisher.study.planning.validation import ConfigError
from fisher.study.specification import Scenario


def try_scenarios(plan: Plan, stale: Collection[str]) -> None:
    """Only cells with work to do. It runs users' code, and so has a process of its own."""
    worker = None
    try:
        for index, scenario in enumerate(plan.study.scenarios):
            for cell in scenario.cells:
                blocks = plan.scenario_blocks(scenario, cell)
                paths = [
                    each.path for block in blocks for each in (block.data, *block.fits.values())
                ]
                if all(os.path.exists(path) and path not in stale for path in paths):
                    continue
                if worker is None:
                    worker = Worker(_prepare, scenario.time_limit)
                    worker.wait_until_ready()
                try:
                    fault = worker(replace(scenario, grid={}), cell, plan.study.seed)
                except ProcessLostError as error:
                    fault = "design", str(error)
                if fault:
                    key = f"scenarios[{index}]" + f".{fault[0]}" * bool(fault[0])
                    place = ", ".join(f"{name} = {value}" for name, value in cell.items())
                    place = f" (at {place})" * (len(scenario.cells) > 1)
                    raise ConfigError(key, f"cannot be used: {fault[1]}{place}")
    finally:
        if worker is not None:
            worker.close()


def _prepare() -> Callable[[Scenario, dict[str, Any], int], Any]:
    return import_module("fisher.study.jobs.scenario_fits").find_fault
