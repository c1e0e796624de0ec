"""Running a scenario's cells: chunks, workers and resuming."""
