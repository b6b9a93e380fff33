"""What is worked out from a fit's draws: predictions, effects, leave-one-out accuracy, checks."""
