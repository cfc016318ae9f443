"""Pairing image files with table rows: by ID or by a column of file names, never by position."""

from skpd_cli.cohort.matching.pairs import Choice, Match, listed_images, match_files, match_stack

__all__ = ["Choice", "Match", "listed_images", "match_files", "match_stack"]
