"""A network and a horizon, turned into a separable problem."""
