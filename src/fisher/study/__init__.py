"""The simulation study, in three stages: planning, jobs and summaries. Here is what they share."""
