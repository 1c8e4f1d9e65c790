"""Closed-loop studies, the experiments of the paper, and the `dmpc` command."""
