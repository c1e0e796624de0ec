"""NUTS through nutpie: the engine of last resort, and the judge of the others."""
