"""The paper's own study: its claims, tables and figures, beside what this run found."""
