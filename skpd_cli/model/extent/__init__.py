"""The size and shape of each region, from the data."""
