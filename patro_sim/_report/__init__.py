"""Everything a reader sees in a file: diagnostics, figures, tables and pages."""
