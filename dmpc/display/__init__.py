"""Summaries, tables and plots of plain data. Nothing here knows a network or a controller."""
