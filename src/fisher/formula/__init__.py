"""From a formula and a table to a model's matrices."""
