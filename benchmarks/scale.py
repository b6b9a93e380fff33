"""The workflow with ten times the data sets, and a dry run for 100,000."""

from harness import duration, print_table
from study import run_cold


def main() -> None:
    one_setting = "--config", "sample_sizes=[100]", "designs=[ar1]"
    rows = []
    for count in (100, 1000):
        time, memory, _ = run_cold(*one_setting, f"replicates={count}")
        rows.append((f"{count:,} data sets, blocks of 100", duration(time), f"{memory:.0f} MB"))
    for count, block in ((16_667, 1000), (100_000, 5000)):
        time, memory, _ = run_cold("-n", "--config", f"replicates={count}", f"block_size={block}")
        what = f"Dry run, 6 settings of {count:,} data sets, blocks of {block:,}"
        rows.append((what, duration(time), f"{memory:.0f} MB"))
    print_table(("Run", "Time", "Largest process"), rows)
