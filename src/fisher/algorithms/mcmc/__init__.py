"""Markov chains, and their diagnostics."""
