"""Passes over the rows of a regression, for any likelihood."""
