"""Names that programs and pickles of earlier releases import. The code is in `kronecker`."""
