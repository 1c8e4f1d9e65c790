"""The compiled passes over the rows and variables of a staged problem."""
