"""Partitions, and messages between the processes that share a problem."""
