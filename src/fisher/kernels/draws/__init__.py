"""Making draws, and summing over them."""
