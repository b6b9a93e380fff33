"""How time and memory grow, and the whole workflow."""
