"""Sparse-plus-low-rank operators, scaling and factorizations."""
