"""Steady states and terminal ingredients, computed before a controller runs."""
