"""The default call on real models: its true errors, and its time against NumPyro's NUTS."""

from statistics import geometric_mean

from accuracy import HEADINGS, Outcome, measure, print_tally
from harness import duration, print_table
from real_models import MODELS, RealModel, available
from references import nuts_run, reference


def compare(models: dict[str, RealModel], reuse_times: bool) -> dict[str, Outcome]:
    outcomes: dict[str, Outcome] = {}
    ratios: dict[str, float] = {}

    def row(name: str) -> tuple[str, ...]:
        ours, theirs = measure(name), nuts_run(name, reuse_times)
        outcomes[name], ratio = ours, ""
        if ours.errors:
            ratios[name] = theirs["seconds"] / ours.seconds
            ratio = f"{ratios[name]:,.1f}"
        model, settings = MODELS[name], theirs["settings"]
        terms = len(reference(name)["names"])
        described = "dense" if settings["dense"] else "diagonal"
        described += f", {' and '.join(settings['centred'])} centred" if settings["centred"] else ""
        return (
            name,
            f"{model.link or model.family}, {len(model.frame()):,} × {terms}",
            *ours.cells(),
            f"{duration(theirs['seconds'])} ({described}; ESS {theirs['ess']:,.0f})",
            ratio,
        )

    print_table(("Model", "Rows × terms", *HEADINGS, "NUTS", "Ratio"), map(row, available(models)))
    print_tally(outcomes)
    print_ratios("NUTS's time over ours", ratios)
    further = {name: ratio for name, ratio in ratios.items() if outcomes[name].rung != "fisher"}
    print_ratios("The same where `fisher` is not enough", further)
    runs = [reference(name) for name in outcomes]
    print(
        f"The references' effective sizes are at least {min(run['ess'] for run in runs):,.0f}, and "
        f"at most {max(run['divergences'] / run['draws'] for run in runs):.2%} of one's draws "
        "diverged.\n"
    )
    return outcomes


def print_ratios(what: str, ratios: dict[str, float]) -> None:
    if ratios:
        least, most = (pick(ratios, key=ratios.__getitem__) for pick in (min, max))
        print(
            f"{what}: geometric mean {geometric_mean(ratios.values()):,.2f} on {len(ratios)} "
            f"models, from {ratios[least]:,.2f} ({least}) to {ratios[most]:,.2f} ({most}).\n"
        )
