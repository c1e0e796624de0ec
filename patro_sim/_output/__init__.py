"""The one place where a command writes its files, so that none of a user's is lost."""
