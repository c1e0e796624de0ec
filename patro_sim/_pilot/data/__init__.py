"""From a user's table to the records of the two arms."""
