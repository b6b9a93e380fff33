"""The simulation study: designs, seeds, stored blocks, metrics, tables, figures and report."""
