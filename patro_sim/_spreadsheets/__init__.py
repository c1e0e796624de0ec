"""Reading users' tables, however they were saved."""
