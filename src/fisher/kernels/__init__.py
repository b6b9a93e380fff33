"""Compiled numerics. Nothing here knows of models, methods or files."""
