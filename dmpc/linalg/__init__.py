"""Factorisations and Krylov methods. They know nothing of optimisation."""
