"""The receding-horizon controller."""
