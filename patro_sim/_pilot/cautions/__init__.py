"""Signs in the data that the answer may be wrong, each with the other answer."""
