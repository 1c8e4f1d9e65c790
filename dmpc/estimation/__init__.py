"""Observers and offset-free control."""
