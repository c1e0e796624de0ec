"""The two standing reports: the paper reproduced, and the map of where PATRO holds."""
