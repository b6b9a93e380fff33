"""Choose a Cox baseline flexible enough to agree with the partial likelihood, and check it.

Stretches are split until the coefficients have its standard errors. Then pieces are split until
the coefficients and the survival curves are near those of a baseline with a step at every event,
which is what R's coxph and survfit have.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fisher.model.likelihoods.censoring import CODES
from fisher.model.likelihoods.hazard_pieces import CONSTANT, Stratum
from fisher.model.likelihoods.observations import Outcomes
from fisher.model.likelihoods.risk_sets import RiskSets, Sums
from fisher.support.arrays import Array, Indices

MOST_STRETCHES, _MOST_PIECES = 500, 20_000
# The errors that are aimed for, and those that the verdict allows: of a coefficient and of a curve
# in standard errors, and of a coefficient's variance as a share of it.
_SHIFT, _CURVE, _VARIANCE = (0.05, 0.3), (0.25, 0.5), (0.06, 0.2)
# Tied events that take a smaller share of those at risk may be spread over the time before them.
_LEAST_STEP = 0.01
# A first stretch has at least so many events, and at most this share of them.
_FEWEST_EVENTS, _LARGEST_SHARE = 3.0, 1 / 6
_MOST_VISITS = 30
# The priors are widened from this sd until they give no coefficient over this share of its
# precision.
_LEAST_SD, _MOST_FROM_PRIOR = 3.0, 0.02


class _Runs(NamedTuple):
    """A partition of the risk sets' times into runs of consecutive ones.

    Run k goes from ``firsts[k]`` to ``lasts[k]``, and ``owners`` has each time's run.
    """

    firsts: Indices
    lasts: Indices
    owners: Indices

    @classmethod
    def ending(cls, is_last: np.ndarray) -> "_Runs":
        lasts = np.flatnonzero(is_last)
        return cls(np.append(0, lasts[:-1] + 1), lasts, np.cumsum(is_last) - is_last)

    def sums(self, values: np.ndarray) -> Array:
        return np.add.reduceat(values, self.firsts)

    def peaks(self, values: Array) -> Indices:
        """The index of the largest value in each run, not counting the run's last time."""
        values = np.where(np.diff(self.owners, append=-1), -1.0, values)
        at = np.flatnonzero(values == np.maximum.reduceat(values, self.firsts)[self.owners])
        return at[np.searchsorted(at, self.firsts)]


class _Pieces(NamedTuple):
    """A baseline's pieces.

    ``exposure`` is the sum of risks times (1, x) per unit of a piece's mass.
    """

    runs: _Runs
    events: Array
    widths: Array
    steps: np.ndarray
    exposure: Array


def choose_pieces(rows: Outcomes, X: Array, predictors: Array | None = None) -> list[Stratum]:
    """Each stratum's baseline, for rows whose columns X are at their means.

    The risks come from a fit's ``predictors``, or else from the partial likelihood.

    Times that are known only within bounds have no partial likelihood, and get a piece for each
    first stretch, or for each of a few visits.
    """
    sets, offset = _risk_sets(rows, X), np.zeros(len(X)) if rows.offset is None else rows.offset
    if (count := sets.stratum[-1] + 1) > MOST_STRETCHES:
        raise ValueError(
            f"there are {count:,} strata, and the limit is {MOST_STRETCHES}. For so many groups, "
            "write (1 | g) in place of strata(g)."
        )
    known = offset if predictors is None else predictors
    level, is_exact = np.average(known, weights=rows.repeats), has_partial_likelihood(rows)
    judge = _Judge(sets, (sets.fitted if predictors is None else sets.sums)(known - level))
    is_end = _first_stretches(sets, 0 if is_exact else _MOST_VISITS)
    is_last, is_step = is_end, np.zeros(len(is_end), bool)
    if is_exact:
        is_end = _split_stretches(judge, is_end)
        is_last, is_step = _split_pieces(judge, is_end)
    (firsts, lasts, _), events, widths, steps, exposure = pieces = judge.pieces(is_last, is_step)
    stretches = _Runs.ending(is_end[lasts])
    masses = _first_counts(events, stretches) / exposure[:, 0]
    # The half event that is lent to empty stretches must not pull a coefficient down.
    is_empty = (stretches.sums(events) == 0)[stretches.owners]
    pull = np.abs(judge.shifts(pieces, masses)[is_empty].sum(axis=0)).max(initial=_SHIFT[0])
    masses[is_empty] *= _SHIFT[0] / pull if is_exact else 1.0
    sds = _prior_sds(judge, _Runs.ending(is_end))
    # Rows that are only simulated for may lack some of the strata.
    strata = [CONSTANT] * count
    for own in np.split(np.arange(len(lasts)), np.flatnonzero(np.diff(sets.stratum[lasts])) + 1):
        strata[sets.stratum[lasts[own[0]]]] = Stratum(
            knots=[float(sets.before[firsts[own[0]]]), *sets.times[lasts[own]].tolist()],
            masses=(masses[own] * np.exp(-level)).tolist(),
            widths=(widths[own] * is_exact).tolist(),
            steps=steps[own].tolist(),
            sizes=np.diff(np.flatnonzero(is_end[lasts[own]]), prepend=-1).tolist(),
            sds=sds[sets.stratum[is_end] == sets.stratum[lasts[own[0]]]].tolist(),
        )
    return strata


def _first_counts(events: Array, stretches: _Runs) -> Array:
    """Each piece's events, adjusted to offset the prior's bias, which many small strata would show.

    A stretch's log factor then has a posterior mean of 0. Those with no event share half of one.
    """
    from scipy.special import digamma

    totals, counts = stretches.sums(events), np.where(events > 0, events, 0.01)
    goals = np.exp(digamma(totals.clip(0.5))) * np.minimum(2.0 * totals, 1.0)
    goals[totals == 0] = 0.5 / max(1, int(np.sum(totals == 0)))
    return counts * (goals / stretches.sums(counts))[stretches.owners]


def _prior_sds(judge: "_Judge", stretches: _Runs) -> Array:
    """The sds of the baseline's prior, wide enough to tell next to nothing of the coefficients.

    The prior is centred on an estimate from these rows. A narrow one would inform the coefficients
    where risk sets lie far from the columns' means, as after a split in time.
    """
    means = judge.means_in(stretches)
    strata = _Runs.ending(np.diff(judge.sets.stratum[stretches.lasts], append=-1) != 0)
    # How far each level and each change moves with each coefficient.
    moves = np.abs(means - np.roll(means, 1, axis=0))
    moves[strata.firsts] = np.abs(strata.sums(means)) / np.bincount(strata.owners)[:, None]
    variances = moves * moves.sum(axis=0) / _MOST_FROM_PRIOR
    is_empty = stretches.sums(judge.sets.events) == 0
    return np.where(is_empty, 1.0, np.sqrt(variances.max(axis=1, initial=_LEAST_SD**2)))


def shortfall(
    strata: Sequence[Stratum], rows: Outcomes, X: Array, predictors: Array, share: float = 1.0
) -> str | None:
    """Why the baseline is too stiff for these predictors, or None. ``share`` scales the limits."""
    sets = _risk_sets(rows, X)
    judge = _Judge(sets, sets.sums(predictors - np.average(predictors, weights=rows.repeats)))
    pairs = zip(sets.by_stratum(sets.times), strata, strict=True)
    is_last = np.concatenate([np.isin(times, each["knots"]) for times, each in pairs])
    lasts, (is_step, is_end) = np.flatnonzero(is_last), np.zeros((2, len(is_last)), bool)
    is_step[lasts] = np.concatenate([each["steps"] for each in strata])
    is_end[lasts[np.cumsum(np.concatenate([each["sizes"] for each in strata])) - 1]] = True
    pieces, stretches = judge.pieces(is_last, is_step), _Runs.ending(is_end[lasts])
    masses = np.concatenate([each["masses"] for each in strata])
    factors = stretches.sums(pieces.events) / stretches.sums(masses * pieces.exposure[:, 0])
    masses *= factors[stretches.owners]
    shift = np.abs(judge.shifts(pieces, masses).sum(axis=0)).max(initial=0.0)
    variance = (sets.events @ judge.departures(_Runs.ending(is_end)) ** 2).max(initial=0.0)
    curve = _CURVE[0] * judge.curve_errors(pieces, masses)[0].max()
    if shift > share * _SHIFT[1]:
        fault = f"moves a coefficient {shift:.2f} standard errors from the partial likelihood's"
    elif variance > share * _VARIANCE[1]:
        fault = f"makes a coefficient's sd {1 - (1 + variance) ** -0.5:.0%} too small"
    elif curve > share * _CURVE[1]:
        fault = f"leaves a survival curve {curve:.2f} standard errors from Breslow's"
    else:
        return None
    cure = "Its size is at its limit. Merge strata, write (1 | g) for strata(g), or round the times"
    if is_end.sum() < MOST_STRETCHES and len(lasts) < _MOST_PIECES:
        cure = "It comes from a preliminary fit that is far from this one. Try the family 'weibull'"
    return f"the baseline hazard is too stiff: it {fault}. {cure}"


def has_partial_likelihood(rows: Outcomes) -> bool:
    return bool(np.isin(rows.companions.get("censoring", 0), (0, CODES["right"])).all())


def _risk_sets(rows: Outcomes, X: Array) -> RiskSets:
    """The rows' risk sets.

    An event known only within bounds is put at the visit that found it, or midway if visits vary.
    """
    y, zeros = rows.y, np.zeros(len(X))
    codes, entry, strata = (
        rows.companions.get(k, zeros) for k in ("censoring", "entry", "stratum")
    )
    if (is_between := np.isin(codes, (CODES["left"], CODES["interval"]))).any():
        lower, y = y * (codes != CODES["left"]), rows.companions.get("upper", y)
        if len(np.unique(y[is_between])) > _MOST_VISITS:
            y = 0.5 * (lower + y)
    # A row may be censored at 0.
    y = np.maximum(y, y[y > 0].min())
    return RiskSets(entry, y, codes != CODES["right"], rows.repeats, strata, X)


def _first_stretches(sets: RiskSets, visits: int) -> np.ndarray:
    """Which times end a stretch, before any is split.

    Over each stretch the survival curve's variance about doubles, so that between the ends its sd
    is at most a tenth too small. Very many strata get longer stretches.
    """

    def ends(events: Array, variances: Array, coarseness: float) -> np.ndarray:
        passed, last = np.cumsum(events), len(events) - 1
        fewest, most = _FEWEST_EVENTS * coarseness, _LARGEST_SHARE * passed[-1] * coarseness
        is_end, at = np.zeros(last + 1, bool), np.searchsorted(passed, fewest)
        while at < last and passed[-1] - passed[at] >= fewest:
            is_end[at] = True
            doubled = np.searchsorted(variances, (1.0 + coarseness) * variances[at])
            least, full = np.searchsorted(passed, passed[at] + np.array([fewest, most]))
            at = max(least, min(doubled, full))
        is_heavy = events >= max(2.0 * fewest, 0.25 * most)
        is_end |= is_heavy | np.roll(is_heavy, -1) | (last < visits / coarseness)
        # Follow-up after the last event belongs with that event.
        return np.append((is_end & (passed < passed[-1]))[:-1], True)

    strata = list(zip(sets.by_stratum(sets.events), sets.by_stratum(sets.variances), strict=True))
    for coarseness in (1.0, 2.0, 4.0, 8.0, np.inf):
        with np.errstate(invalid="ignore"):
            found = np.concatenate([ends(*each, coarseness) for each in strata])
        if found.sum() <= MOST_STRETCHES / 2:
            break
    return found


def _leading(blame: Array) -> Indices:
    """The rows with over half the largest blame in some column, from the largest."""
    shares = (blame / blame.max(axis=0).clip(1e-300)).max(axis=1, initial=0.0)
    return np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > 0.5)]


def _split_stretches(judge: "_Judge", is_end: np.ndarray) -> np.ndarray:
    """Which times end a stretch, once those that overstate the coefficients' precision are split.

    A stretch with one parameter takes the changes in its risk sets' means for information on the
    coefficients, which the partial likelihood does not. It is split where those differ most.
    """
    is_end, events = is_end.copy(), judge.sets.events
    while (room := MOST_STRETCHES - is_end.sum()) > 0:
        departures = judge.departures(runs := _Runs.ending(is_end))
        departures = departures[:, events @ departures**2 > _VARIANCE[0]]
        pulls = np.cumsum(events[:, None] * departures, axis=0)
        before = np.cumsum(events) - (np.cumsum(events) - events)[runs.firsts][runs.owners]
        after = runs.sums(events)[runs.owners] - before
        can_split = np.minimum(before, after) > 1e-9 * before
        gains = (
            can_split * (pulls**2).sum(axis=1) * (before + after) / (before * after).clip(1e-300)
        )
        cuts = runs.peaks(gains)
        if not len(chosen := _leading(gains[cuts, None])[:room]):
            break
        is_end[cuts[chosen]] = True
    return is_end


def _split_pieces(judge: "_Judge", is_end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which times end a piece, and which end a step, after splitting where the errors are large.

    A piece with one time can only become a step.
    """
    sets, is_last, is_step = judge.sets, is_end.copy(), np.zeros(len(is_end), bool)
    is_last |= sets.is_grouped and len(is_last) < _MOST_PIECES
    while True:
        is_step |= is_last & np.roll(is_last, 1) & (sets.blur > 0)
        pieces = judge.pieces(is_last, is_step)
        runs, masses = pieces.runs, pieces.events / pieces.exposure[:, 0]
        can_change = ~pieces.steps & (pieces.events > 0)
        errors, own, bends = judge.curve_errors(pieces, masses)
        chosen: Indices = np.flatnonzero(can_change & (errors > 1.0) & (own > 0.5))
        if not len(chosen):
            # Errors that have built up in earlier pieces, and those of the coefficients.
            strata, latest = sets.stratum[runs.lasts], np.full(sets.stratum[-1] + 1, -1)
            latest[strata[errors > 1.0]] = np.flatnonzero(errors > 1.0)
            earlier = own * (np.arange(len(strata)) <= latest[strata])
            total = (shifts := judge.shifts(pieces, masses)).sum(axis=0)
            shifts = (shifts * np.sign(total))[:, np.abs(total) > _SHIFT[0]]
            chosen = _leading(np.column_stack([earlier, shifts]) * can_change[:, None])
        if not len(chosen) or len(masses) >= _MOST_PIECES:
            return is_last, is_step
        is_single = runs.firsts[chosen] == runs.lasts[chosen]
        is_step[runs.lasts[chosen[is_single]]] = True
        is_last[runs.peaks(bends)[chosen[~is_single]]] = True


class _Judge:
    """Measures a baseline's errors against the partial likelihood, from the risks' ``sums``."""

    def __init__(self, sets: RiskSets, sums: Sums) -> None:
        self.sets, self._sums, risks = sets, sums, sums.at_risk[:, 0]
        # From a score to the change that it makes in each coefficient, in standard errors.
        self._to_errors = sums.covariance / np.sqrt(sums.covariance.diagonal())
        self._means = sums.at_risk[:, 1:] / risks[:, None] @ self._to_errors
        self._jumps = sets.events / risks
        # Of the hazard's integral: for one row throughout, or if that is less, for those at risk.
        of_all = sets.variances * (sets.number / risks) ** 2
        aims = _CURVE[0] * np.sqrt(np.minimum(sets.running(self._jumps / risks), of_all))
        # No line can pass nearer than one event's jump to both its top and its foot.
        self._at_tops = np.maximum(aims, 0.7 / risks)
        earlier = np.where(np.diff(sets.stratum, prepend=-1), 0.0, np.roll(aims, 1))
        small = np.minimum(sets.events, _LEAST_STEP * sets.number).clip(1.0)
        self._at_feet = np.maximum(earlier, 1.05 * small / risks)

    def pieces(self, is_last: np.ndarray, is_step: np.ndarray) -> _Pieces:
        sets, sums, runs = self.sets, self._sums, _Runs.ending(is_last)
        events, steps = runs.sums(sets.events), is_step[runs.lasts]
        lengths = sets.times[runs.lasts] - sets.before[runs.firsts]
        # As in Efron's rule, d events at one time came at the shares 1/d, 2/d, … of its gap.
        ties = runs.sums((sets.blur > 0) * (sets.events - 1.0)) / events.clip(1.0)
        shares = np.where(steps, sets.blur[runs.lasts], ties / np.bincount(runs.owners))
        exposure = runs.sums(sums.exposure) / lengths[:, None]
        spared = 0.5 * shares[:, None] * runs.sums(sums.failed)
        exposure -= spared * 0.5 * exposure[:, :1] / np.maximum(spared, 0.5 * exposure)[:, :1]
        exposure[steps] = sums.at_risk[runs.lasts[steps]]
        return _Pieces(runs, events, shares * lengths, steps, exposure)

    def means_in(self, stretches: _Runs) -> Array:
        events = self.sets.events[:, None]
        return stretches.sums(events * self._means) / stretches.sums(events).clip(1e-300)

    def departures(self, stretches: _Runs) -> Array:
        """Each risk set's column means less those of its stretch, as (times, coefficients)."""
        return self._means - self.means_in(stretches)[stretches.owners]

    def shifts(self, pieces: _Pieces, masses: Array) -> Array:
        """Each piece's part in each coefficient's error."""
        fitted = masses[:, None] * pieces.exposure[:, 1:] @ self._to_errors
        return pieces.runs.sums(self.sets.events[:, None] * self._means) - fitted

    def curve_errors(self, pieces: _Pieces, masses: Array) -> tuple[Array, Array, Array]:
        """The survival curve's largest error in each piece, as a multiple of the error aimed for.

        Returns that, the largest that arises within the piece itself, and for each time how far a
        knot there would move the curve.
        """
        sets, (firsts, _, owners) = self.sets, pieces.runs
        gaps, is_step = sets.times - sets.before, pieces.steps[owners]
        excess = (masses / pieces.runs.sums(gaps))[owners] * gaps - self._jumps
        tops = sets.running(excess)
        own = tops - (tops - excess)[firsts][owners]

        def largest(tops: Array) -> Array:
            feet = np.where(is_step, 0.0, tops + self._jumps)
            ratios = np.maximum(np.abs(tops) / self._at_tops, np.abs(feet) / self._at_feet)
            return np.maximum.reduceat(ratios, firsts)

        return largest(tops), largest(own), np.abs(own)
