"""A block of a scenario's data sets, each with its truth."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fisher.api.formula_model import FormulaModel, build_formula_model
from fisher.api.simulating import Simulator
from fisher.formula.response_columns import has_response
from fisher.methods.registry import suggestion
from fisher.results.saved_table import read_table, write_table
from fisher.study import store
from fisher.study.jobs.isolation import ProcessLostError, Worker
from fisher.study.jobs.own_data import read_unchanged, with_keys
from fisher.study.jobs.scenario_designs import Fault, designer
from fisher.study.jobs.seeds import stream
from fisher.study.recipes import Link, Recipe
from fisher.study.specification import Scenario
from fisher.support.arrays import Array

# Pilot data are resampled up to so many times, until every level of a factor is in.
_ATTEMPTS = 20


class Replicate(NamedTuple):
    """``y`` and its censoring ``codes`` are None if the ``design`` has its own response."""

    design: pd.DataFrame
    y: Array | None
    codes: Array | None
    truth: dict[str, float]


class Models:
    """The models of a scenario's replicates. A design that repeats is coded only once."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._latest: tuple[pd.DataFrame, Simulator] | None = None

    @cached_property
    def _settings(self) -> dict[str, Any]:
        files, digests = self.scenario.matrices, self.scenario.digests
        matrices = {name: read_unchanged(file, digests[file]) for name, file in files.items()}
        return self.scenario.modelling | {"matrices": matrices}

    def simulator(self, design: pd.DataFrame) -> Simulator:
        if not (self._latest and _are_equal(self._latest[0], design)):
            scenario = self.scenario
            self._latest = (
                design,
                Simulator(scenario.formula, design, scenario.truth, **self._settings),
            )
        return self._latest[1]

    def model(self, replicate: Replicate) -> FormulaModel:
        """Its priors are a user's defaults, unless the truth was drawn from them."""
        design, y, codes, _ = replicate
        if y is None or codes is None:
            return build_formula_model(self.scenario.formula, design, **self._settings)
        return self.simulator(design).fitted_to(y, codes, relearn=self.scenario.truth is not None)

    def table(self, replicate: Replicate) -> pd.DataFrame:
        design, y, codes, _ = replicate
        return design if y is None or codes is None else self.simulator(design).table(y, codes)


class Generator(Models):
    """The replicates of one cell of the grid."""

    def __init__(self, scenario: Scenario, cell: dict[str, Any], seed: int) -> None:
        super().__init__(scenario)
        self._cell, self._seed = cell, seed
        self._make, self._used = designer(scenario, cell)

    def __call__(self, number: int) -> Replicate:
        scenario = self.scenario
        seed = stream(self._seed, scenario.setting(self._cell), number, "data")
        of_design, of_response = map(np.random.default_rng, seed.spawn(2))
        for left in range(_ATTEMPTS if scenario.path else 0, -1, -1):
            try:
                return self._replicate(self._make(of_design), of_response)
            except Fault as fault:
                if not left or fault.args[0] != "truth":
                    raise
        raise AssertionError

    def _replicate(self, design: pd.DataFrame, rng: np.random.Generator) -> Replicate:
        scenario = self.scenario
        if scenario.function and has_response(scenario.formula, design):
            if scenario.truth is None:
                raise Fault(
                    "truth",
                    "the design's table has the response already, so that does not come from the "
                    "prior. Leave the response out, or give the true values",
                )
            return Replicate(design, None, None, self._truth(None))
        try:
            simulator = self.simulator(design)
        except ValueError as error:
            raise Fault("formula", with_keys(str(error))) from None
        truth = self._truth(simulator.model.terms)
        try:
            drawn = simulator.draw(rng, None if scenario.truth is None else truth)
        except ValueError as error:
            raise Fault("truth", str(error)) from None
        return Replicate(design, *drawn)

    def _truth(self, terms: list[str] | None) -> dict[str, float]:
        """With the grid's values. Without the ``terms`` any key may be one."""
        truth = dict(self.scenario.truth or {})
        for key, value in self._cell.items():
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            is_term = key in terms if terms else key in truth or key not in self._used or is_number
            if self.scenario.path and key in self._used:
                continue
            if not is_term and key not in self._used:
                design = (
                    "a grouping column or rows" if self.scenario.path else "the function's argument"
                )
                hint = suggestion(key, terms or ())
                raise Fault(f"grid.{key}", f"it is neither a term nor {design}. {hint}")
            if is_term and (self.scenario.truth is None or not is_number):
                raise Fault(f"grid.{key}", "a term takes numbers, and none if the truth is 'prior'")
            truth |= {key: float(value)} if is_term else {}
        return truth

    def check_terms(self, terms: list[str]) -> None:
        """For a design with its own response, whose terms are known only once it is coded."""
        for key in (key for key in self._cell if key not in {*terms, *self._used}):
            raise Fault(
                f"grid.{key}", f"it is neither a term nor an argument. {suggestion(key, terms)}"
            )
        for key in (key for key in self.scenario.truth or () if key not in terms):
            raise Fault("truth", f"{key!r} is no term of the model. {suggestion(key, terms)}")


def _are_equal(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    return one is other or one.equals(other)


def simulate_block(recipe: Recipe) -> str:
    """In a process of its own, as the design may be a user's function."""
    values = recipe.parameters
    scenario, numbers = Scenario(**values["scenario"]), range(values["first"], values["last"] + 1)

    def prepare() -> Callable[[int], tuple[Replicate, list[str]]]:
        generate, latest = Generator(scenario, values["cell"], values["seed"]), [pd.DataFrame()]

        def make(number: int) -> tuple[Any, list[str]]:
            with warnings.catch_warnings(
                record=True, action="always", category=UserWarning
            ) as said:
                found: Any = generate(number)
            is_new, latest[0] = not _are_equal(latest[0], found.design), found.design
            return found if is_new else found._replace(design=None), [str(w.message) for w in said]

        return make

    replicates, notes = list[Replicate](), dict[str, None]()
    with closing(Worker(prepare, scenario.time_limit)) as worker:
        for number in numbers:
            try:
                if not replicates:
                    worker.wait_until_ready()
                replicate, said = worker(number)
            except (ValueError, ProcessLostError) as error:
                place = f"config key scenarios, entry {scenario.name!r}, data set {number}"
                raise ValueError(f"{place}: {error}") from None
            replicates.append(replicate)
            notes |= dict.fromkeys(map(with_keys, said[: 5 - len(notes)]))
    _write(recipe, replicates, list(notes))
    return "\n".join([f"{len(replicates)} data sets", *notes])


def _write(recipe: Recipe, replicates: list[Replicate], notes: list[str]) -> None:
    """Designs with the same columns are stacked, as many small datasets would be slow."""
    designs = [each.design for each in replicates if each.design is not None]
    is_alike = all(each.dtypes.equals(designs[0].dtypes) for each in designs)
    stacks = [pd.concat(designs, ignore_index=True)] if is_alike and len(designs) > 1 else designs
    truths = pd.DataFrame([each.truth for each in replicates])
    responses = [np.empty((2, 0)) if y is None else np.array([y, c]) for _, y, c, _ in replicates]
    with store.create_block(recipe) as file:
        for at, stack in enumerate(stacks):
            write_table(file.create_group(f"designs/{at}"), stack)
        arrays = {
            "number": np.arange(recipe.parameters["first"], recipe.parameters["last"] + 1),
            "design": np.cumsum([each.design is not None for each in replicates]) - 1,
            "design_rows": list(map(len, designs)),
            "responses": np.hstack(responses),
            "response_rows": [each.shape[1] for each in responses],
            "terms": np.array(truths.columns, object),
            "truth": truths.to_numpy(float),
            "warnings": np.array(notes, object),
        }
        store.put_all(file, arrays)


def read_replicates(link: Link) -> Iterator[tuple[int, Replicate]]:
    names = "number", "design", "design_rows", "responses", "response_rows", "terms", "truth"
    numbers, design_of, design_rows, responses, response_rows, terms, truths = store.read(
        link, *names
    ).values()
    with store.open_block(link) as file:
        stacks = [read_table(file[f"designs/{at}"]) for at in range(len(file["designs"]))]
    ends, design, latest = np.cumsum(design_rows), pd.DataFrame(), -1
    parts = np.split(responses, np.cumsum(response_rows), axis=1)
    for number, at, own, truth in zip(numbers, design_of, parts, truths, strict=False):
        if at != latest and len(stacks) == len(ends):
            design = stacks[at]
        elif at != latest:
            design = stacks[0][ends[at] - design_rows[at] : ends[at]].reset_index(drop=True)
        y, codes = own if own.size else (None, None)
        latest, known = (
            at,
            {term: x for term, x in zip(terms, truth, strict=True) if not np.isnan(x)},
        )
        yield int(number), Replicate(design, y, codes, known)
