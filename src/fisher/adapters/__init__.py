"""One file for each modelling library, which turns its models into a ``Definition``."""
