"""What is worked out from a fit: predictions, effects, leave-one-out accuracy, checks, exports."""
