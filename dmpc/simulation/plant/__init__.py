"""The kinds of plant that a closed loop can run against, behind one interface."""
