"""Each command's result as a JSON document, and as text for the terminal."""
