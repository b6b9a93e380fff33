"""Algorithms that several methods and the diagnostics share."""
