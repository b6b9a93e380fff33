"""``fisher-vi predict``."""

import sys
from argparse import Namespace

from fisher.api.formula_posterior import load
from fisher.cli.flags import reading_options
from fisher.cli.formats import as_csv, as_json, as_records
from fisher.cli.terminal import say, stage, warnings_as_messages
from fisher.results import describing
from fisher.results.layout import as_table
from fisher.tables import read_table


def run(arguments: Namespace) -> None:
    post = load(arguments.fit)
    record, options, level = post.record, reading_options(arguments), arguments.level
    options["missing"] = [*options["missing"], *record.missing_codes]
    options["not_missing"] = [*options["not_missing"], *record.not_missing]
    with warnings_as_messages():
        with stage("Reading"):
            frame = read_table(arguments.file, **options)
        with stage("Predicting"):
            table = post.predict(frame, level, population=arguments.population)
    if record.likelihood.has_trials:
        table = table.rename(columns={"mean": "probability"})
    quantity = describing.expected_response(record)
    say(f"The {quantity}, by row of the file, with its {100 * level:g}% interval.")
    if not (diagnosis := post.diagnose()).reliable:
        say(f"warning: {diagnosis.advice}")
    if arguments.format == "json":
        sys.stdout.write(as_json(as_records(table)))
    else:
        sys.stdout.write(as_csv(table) if arguments.format == "csv" else as_table(table))
