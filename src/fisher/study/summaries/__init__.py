"""Tables, figures and the report, made from the blocks' files."""
