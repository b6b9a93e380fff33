"""Logistic regression from a formula and a table."""
