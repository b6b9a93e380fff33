"""``fisher-vi predict``."""

import sys
from argparse import Namespace

import pandas as pd

from fisher.cli import describing
from fisher.cli.arguments import reading_options
from fisher.cli.formats import as_csv, as_json, as_records, as_table
from fisher.cli.terminal import say, stage
from fisher.saving import load
from fisher.tables import read_table


def run(arguments: Namespace) -> None:
    post = load(arguments.fit)
    options = reading_options(arguments)
    options["missing"] = [*options["missing"], *post.record.missing_codes]
    with stage("Reading"):
        frame = read_table(arguments.file, **options)
    with stage("Predicting"):
        table = pd.DataFrame({"probability": post.predict_proba(frame)}, frame.index)
    say(f"The probability that {describing.success(post.record)}, by row of the file.")
    if not (diagnosis := post.diagnose()).reliable:
        say(f"warning: {diagnosis.advice}")
    if arguments.format == "json":
        sys.stdout.write(as_json(as_records(table)))
    else:
        sys.stdout.write(as_csv(table) if arguments.format == "csv" else as_table(table))
