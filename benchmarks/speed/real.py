"""The default call on real models, against NumPyro's NUTS, lme4, rstanarm and pylgm."""

import re
from collections.abc import Iterator, Sequence
from statistics import geometric_mean
from typing import Any

import numpy as np
from accuracy.real import HEADINGS, Outcome, measure, print_tally, reported, timed_fit
from harness import duration, print_table
from models.real import BINARY, KINDS, MODELS, WIDER, chosen
from peers.mixed_peers import has_r_package, pylgm_fit, r_estimates, r_seconds
from peers.peer_design import peer_design
from peers.references import nuts_run, reference

from fisher.support.arrays import Array


def against_nuts(*names: str) -> None:
    """A table for each kind of model."""
    models = chosen(names or KINDS)
    for kind in KINDS.values():
        if of_kind := [name for name in models if name in kind]:
            _nuts_table(of_kind)


def _nuts_table(names: Sequence[str]) -> None:
    outcomes: dict[str, Outcome] = {}
    ratios: dict[str, float] = {}

    def row(name: str) -> tuple[str, ...]:
        ours = outcomes[name] = measure(name)
        model, peer = MODELS[name], ("", "")
        # On binary data NUTS is timed only where the first rung is not enough, the harder contest.
        if ours.errors and not (name in BINARY and ours.rung == "fisher"):
            theirs = nuts_run(name)
            ratios[name] = theirs["seconds"] / ours.seconds
            peer = _describe_nuts(theirs), f"{ratios[name]:,.1f}"
        shape = (
            f"{len(model.frame()):,} × {len(reference(name)['names']) - len(model.checked_rows)}"
        )
        return name, f"{model.link or model.family}, {shape}", *ours.cells(), *peer

    headings = "Model", "Rows × terms", *HEADINGS, "NUTS", "Ratio"
    print_table(headings, map(row, names))
    print_tally(outcomes)
    _print_ratios("NUTS's time over ours", ratios)
    runs = [reference(name) for name in names]
    print(
        f"The references' effective sizes are at least {min(run['ess'] for run in runs):,.0f}, and "
        f"at most {max(run['divergences'] / run['draws'] for run in runs):.2%} of one's draws "
        "diverged.\n"
    )


def _describe_nuts(run: dict[str, Any]) -> str:
    if not run["chains"]:
        return f"Over {duration(run['seconds'])} (stopped)"
    notes = ["dense" if run["settings"]["dense"] else "diagonal"]
    notes += [f"{group} centred" for group in run["settings"]["centred"]]
    notes += ["from one chain"] if run["chains"] == 1 else []
    return f"{duration(run['seconds'])} ({', '.join(notes)}; ESS {run['ess']:,.0f})"


def against_r(*names: str) -> None:
    """Our posterior means beside R's estimates, and the times of both."""
    ratios: dict[str, dict[str, float]] = {}

    def row(name: str) -> tuple[str, ...]:
        (seconds, (post, _)), theirs, model = timed_fit(name), r_estimates(name), MODELS[name]
        ours = reported(name, post)["mean"].rename(_either_name)
        shared = ours.reindex(map(_either_name, np.ravel(theirs["names"])))
        gaps = (shared - theirs["estimates"]) / theirs["errors"]
        gaps, ratio = gaps.dropna().abs(), theirs["seconds"] / seconds
        function = re.search(r"(?!library)\b(\w+)\(", model.in_r)[1]
        kind = (
            "series" if "ar1(" in model.formula else "mixed" if "+ (" in model.formula else "plain"
        )
        kind = "further" if name in KINDS["further"] else "smooth" if function == "gam" else kind
        ratios.setdefault(kind, {})[name] = ratio
        times = duration(seconds), duration(theirs["seconds"]), f"{ratio:.2f}"
        return name, f"`{function}`", str(len(gaps)), f"{gaps.max():.2f} ({gaps.idxmax()})", *times

    models = [name for name in chosen(names or WIDER) if MODELS[name].in_r]
    headings = "Model", "In R", "Compared", "Largest gap, in SEs", "fisher-vi", "R", "Ratio"
    print_table(headings, map(row, models))
    for kind, own in ratios.items():
        _print_ratios(f"R's time over ours, {kind} models", own)


def _either_name(term: str) -> str:
    """One spelling for R's name of a coefficient and for ours."""
    term = re.sub(r"\[T\.(.*?)\]", r"\1", term.replace("(Intercept)", "Intercept"))
    term = re.sub(r"mi\((\w+)\)", r"\1", term).replace(".", "_").removesuffix("_Intercept")
    return re.sub(r"^mu\[(.*)\]_", r"\1:", re.sub(r"^cut\[(.*)\]", r"\1", term))


def against_lme4(*names: str) -> None:
    _r_table("lme4", chosen(names or ["mixed"]))


def against_glmmtmb(*names: str) -> None:
    _r_table("glmmTMB", chosen(names or ["mixed"]))


def against_rstanarm(*names: str) -> None:
    """By default on the two models that take it seconds, not minutes."""
    _r_table("rstanarm", chosen(names or ["epil", "cbpp"]))


def _r_table(package: str, names: Sequence[str]) -> None:
    if not has_r_package(package):
        print(f"Skipped, as R or {package} is not installed.\n")
        return
    ratios: dict[str, float] = {}

    def row(name: str) -> tuple[str, ...]:
        seconds, (_, reliable) = timed_fit(name)
        theirs = r_seconds(package, name)
        ratios[name] = theirs / seconds
        times = duration(seconds), duration(theirs), f"{ratios[name]:,.2f}"
        return name, "yes" if reliable else "**no**", *times

    print_table(("Model", "Reliable", "fisher-vi", package, "Ratio"), map(row, names))
    _print_ratios(f"{package}'s time over ours", ratios)


def against_pylgm(*names: str) -> None:
    errors = "Coefficients' errors: mean, sd"
    rows = _pylgm_rows(chosen(names or ["mixed"]))
    print_table(("Model", "fisher-vi", errors, "pylgm", errors), rows)


def _pylgm_rows(names: Sequence[str]) -> Iterator[tuple[str, ...]]:
    def worst(gaps: Array) -> str:
        return "{:.3f} sd, {:.1%}".format(*np.abs(gaps).max(axis=0))

    for name in names:
        if (theirs := pylgm_fit(name)) is None:
            continue
        ours, p = measure(name), len(peer_design(MODELS[name]).fixed.names)
        cells = ours.rung, ""
        if ours.errors:
            cells = duration(ours.seconds), worst(ours.errors.gaps.to_numpy()[:p, :2])
        if "failure" in theirs:
            yield name, *cells, f"Failed: {theirs['failure']}", ""
            continue
        truth = np.array(reference(name)["summary"])[:p, :2]
        gaps = (np.column_stack([theirs["mean"], theirs["sd"]]) - truth) / truth[:, 1:]
        yield name, *cells, duration(theirs["seconds"]), worst(gaps)


def _print_ratios(what: str, ratios: dict[str, float]) -> None:
    if ratios:
        least, most = (pick(ratios, key=ratios.__getitem__) for pick in (min, max))
        print(
            f"{what}: geometric mean {geometric_mean(ratios.values()):,.2f} on {len(ratios)} "
            f"models, from {ratios[least]:,.2f} ({least}) to {ratios[most]:,.2f} ({most}).\n"
        )
