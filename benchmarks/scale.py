"""The workflow with ten times the data sets, and a dry run for 100,000."""

from harness import duration, print_table
from study import run_cold


def main() -> None:
    one_setting = "--config", "sample_sizes=[100]", "designs=[ar1]"
    rows = []
    for count in (100, 1000):
        time, memory, _ = run_cold(*one_setting, f"replicates={count}")
        rows.append((f"{count:,} data sets, blocks of 100", duration(time), f"{memory:.0f} MB"))
    for count, what in ((16_667, "100,002 data sets"), (100_000, "100,000 for each setting")):
        time, memory, _ = run_cold("-n", "--config", f"replicates={count}", "block_size=1000")
        rows.append((f"Dry run, {what}, blocks of 1,000", duration(time), f"{memory:.0f} MB"))
    print_table(("Run", "Time", "Largest process"), rows)
