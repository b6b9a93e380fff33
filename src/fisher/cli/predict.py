"""``fisher-vi predict``."""

from argparse import Namespace

from fisher.api.formula_posterior import load
from fisher.cli import saved
from fisher.cli.terminal import say, stage, warnings_as_messages
from fisher.results import describing

_PASSED_ON = ("population", "by", "weights", "observation", "times")


def run(arguments: Namespace) -> None:
    post, level = load(arguments.fit), arguments.level
    record, keywords = post.record, {name: getattr(arguments, name) for name in _PASSED_ON}
    with warnings_as_messages() as warned:
        frame = saved.read_rows(arguments, record)
        with stage("Predicting"):
            table = post.predict(frame, level, **keywords)
    quantity = f"The {describing.expected_response(record)}"
    if arguments.observation:
        quantity = f"A new observation of {record.response}"
    elif arguments.times:
        quantity = "The chance of surviving beyond each time"
    elif record.likelihood.has_trials:
        table = table.rename(columns={"mean": "probability"})
    rows = "by row of the file" if arguments.by is None else "averaged over the rows"
    verdict = post.diagnose()
    if not (verdict.reliable or any(verdict.advice in text for text in warned)):
        say(f"warning: {verdict.advice}")
    caption = f"{quantity}, {rows}, with its {100 * level:g}% interval."
    saved.show(table, arguments.format, caption, None if arguments.format == "table" else level)
