"""Separate controllers that agree on their plans by messages between neighbours."""
