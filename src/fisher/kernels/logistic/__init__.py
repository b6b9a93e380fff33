"""Logistic regression's own fast paths."""
