"""Pairing image files with table rows. A column of file names decides; failing that, one rule does:

    The IDs stand in one column of the table, and at one place in the images' paths. Try every column at every
    place. Take the pairing with the most evidence, if it is no coincidence and clearly beats every pairing that
    differs from it. Otherwise refuse, and show the user the rivals.

`columns` and `places` list what to try, `readings` looks a column up at a place, `evidence` weighs the pairs, and
`rule` decides. `by_id` runs these in turn, and `pairs` checks that the result is one to one.

That finds the subject. For the scan, `visits` reads the names, `claims` sets them beside the table's columns, and
`scans` keeps the pairs that agree. `repeats` and `kinds` then look at the names of the files that were kept.

The thresholds are conventions, not estimates. Moving one changes which studies are matched and which refused.
"""

from skpd_cli.cohort.matching.pairs import Match, listed_images, match_files, match_stack
from skpd_cli.cohort.matching.scans import Choice

__all__ = ["Choice", "Match", "listed_images", "match_files", "match_stack"]
