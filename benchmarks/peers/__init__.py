"""Other libraries at their best: the references, and the rivals that are timed."""
