"""How right the answers and the verdicts are."""
