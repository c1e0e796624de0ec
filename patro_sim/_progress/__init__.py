"""What a long command is doing, and how long it has left."""
