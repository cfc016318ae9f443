"""Tables of scores: from bytes to cells, and from cells to variables."""
