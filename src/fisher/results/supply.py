"""The joint draws of a regression's answer."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from fisher.algorithms.accuracy import FEWEST_DRAWS
from fisher.algorithms.estimate import Draws
from fisher.results.answer import Answer
from fisher.results.draws import as_students, balanced_normals
from fisher.results.ensemble import Ensemble
from fisher.results.rows import Rows

# Work on rows × draws takes as many draws as fit in these cells, within limits.
_CELLS, DRAWS = 2**23, (512, 2**14)
USUAL_DRAWS = 4096
# Draws of all the levels' effects are kept to about this many cells.
_GROUP_CELLS, _MOST_JOINT_DRAWS = 2**23, 4000


class Supply:
    def __init__(self, answer: Answer, rows: Rows) -> None:
        self.answer, self.rows = answer, rows

    def joint_draws(self, size: int) -> Ensemble:
        target: Any = self.answer.target
        rng = np.random.default_rng(0)
        values, effects, chains = target.joint_draws(self.answer.estimate, size, rng)
        return self.rows.ensemble(Draws(values, None, chains), effects)

    @cached_property
    def joint(self) -> Ensemble:
        """The draws behind all that involves the groups' effects."""
        size = np.clip(_GROUP_CELLS // self.rows.latent_size, FEWEST_DRAWS, _MOST_JOINT_DRAWS)
        return self.joint_draws(int(size))

    def ensemble_for(self, rows: int, corrected: bool = False) -> Ensemble:
        return self.ensemble(int(np.clip(_CELLS // rows, *DRAWS)), corrected)

    def ensemble(self, size: int | None, corrected: bool = False) -> Ensemble:
        """About ``size`` draws, or all. A ``corrected`` normal's are weighted to be exact."""
        if self.rows.latent_size:
            if size is None or size >= len(self.joint):
                return self.joint
            return self.joint.thinned(size, np.random.default_rng(0))
        answer, make, p = self.answer, partial(self.rows.ensemble), self.rows.p
        if answer.draws:
            if size is None or size >= len(answer.draws.points):
                return make(answer.draws)
            values, _, chains = answer.in_order(size, 0)
            values[:, :p] += (answer.mean - values.mean(axis=0))[:p]
            return make(Draws(values, None, chains))
        normals = balanced_normals(min(size or USUAL_DRAWS, USUAL_DRAWS), answer.target.d)
        if corrected:
            # A row that is left out may point to a tail which the normal lacks.
            wide, log_densities = as_students(normals)
            points = answer.from_normals(wide)
            logs = answer.target.log_density(points) - log_densities
            weights = np.exp(logs - logs.max())
            weights /= weights.sum()
            # Uneven weights would add more noise than they take error out.
            if len(weights) * (weights @ weights) < 3:
                kept = weights > 0
                return make(Draws(answer.target.reported(points[kept]), weights[kept]))
        return make(Draws(answer.target.reported(answer.from_normals(normals))), normals=normals)

    def exported(self, size: int, seed: int | None) -> Ensemble:
        draws = self.answer.in_order(size, seed)
        if not self.rows.latent_size:
            return self.rows.ensemble(draws)
        # The joint draws may repeat weighted ones, and are then worth no more than those.
        return self.joint.thinned(min(size, len(draws.points)), np.random.default_rng(seed))
