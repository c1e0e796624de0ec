"""Each command's arguments. Nothing slow to load is imported here."""
