"""A primal-dual interior-point method, for the problems on which the dual methods stall.

`path` is the iteration and `termination` its stop rule. `general` and `staged` are its back ends.
"""
