"""A fit in words, figures and a page. The study's figures share its style."""
