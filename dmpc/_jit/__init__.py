"""Numba's machinery: the kernel cache, vector instructions and structs. No mathematics."""
