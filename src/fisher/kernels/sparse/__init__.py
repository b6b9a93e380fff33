"""Sparse factors, and the density of a model with group effects."""
