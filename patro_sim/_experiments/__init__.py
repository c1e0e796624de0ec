"""What a scenario says of its experiment. Checking these keys imports nothing slow."""
