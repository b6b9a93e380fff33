"""How fast a fit is, beside other programs."""
