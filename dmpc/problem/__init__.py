"""`Problem` and `solve`: general separable problems, in the user's terms."""
