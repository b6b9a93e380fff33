"""The models that the benchmarks fit."""
