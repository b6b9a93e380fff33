"""Drawing that the command line and the study share."""
