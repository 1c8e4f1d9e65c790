"""The two forms of a problem, general and staged, and what is done to a problem as data."""
