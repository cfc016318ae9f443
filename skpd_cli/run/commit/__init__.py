"""Changing a run folder safely: one writer at a time, all files or none, and only those that are skpd's."""
