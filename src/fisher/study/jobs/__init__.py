"""The work on a block of data sets: simulate or read them, fit them, measure the errors."""
