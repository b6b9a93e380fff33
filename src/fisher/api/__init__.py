"""The public functions that fit, and what they check and build first."""
