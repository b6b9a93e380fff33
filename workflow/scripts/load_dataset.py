"""Read a user's file, and code its formula."""

from _job import run

from fisher.study.jobs.own_data import load_dataset

run(load_dataset)
