"""Cross-validation and permutation tests."""
