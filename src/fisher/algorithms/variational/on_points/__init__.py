"""The paper's method for any target known by its score, and any exponential family."""
