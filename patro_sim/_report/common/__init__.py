"""What every page shares: numbers, tables, wording, style and ArviZ's diagnostics."""
