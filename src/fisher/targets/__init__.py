"""Models: a log density, its score, and its expectations under a normal."""
