"""Sparse Kronecker Product Decomposition: R̄, grids, dictionaries, solvers and presets."""
