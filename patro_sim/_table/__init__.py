"""The Table: each rule's regret over one or two statistics, solved once and interpolated."""
