"""Integration, interpolation and maximisation on plain arrays. No statistics lives here."""
