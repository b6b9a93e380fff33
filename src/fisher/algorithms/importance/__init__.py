"""Importance sampling from a fitted normal."""
