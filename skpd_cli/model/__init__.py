"""The method, on arrays alone."""
