"""Run a function once on symbols, differentiate what it did, and make code of the result."""
