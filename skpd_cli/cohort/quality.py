"""Subjects whose image deserves a look."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from skpd_cli.cohort.ingest import Stored


def flag_subjects(ids: Sequence[str], stored: Stored, cells: np.ndarray) -> dict[str, list[str]]:
    """Each kind of doubt, with the subjects that it concerns. `cells` is (cells, n), centred."""
    twins = defaultdict(list)
    for id, (checksum, total, _) in zip(ids, stored.records, strict=True):
        twins[checksum, total].append(id)
    squares = np.zeros(len(ids))
    for start in range(0, len(cells), 256):
        squares += np.square(cells[start : start + 256], dtype=np.float64).sum(axis=0)
    distance = np.sqrt(squares)
    # Measured against the upper tail, which is long in lesion maps and short in anatomical images.
    middle, high = np.percentile(distance, [50, 90], method="lower")
    far = distance > max(high + 4 * (high - middle), 1.3 * middle)
    flags = {
        "empty": [id for (_, total), same in twins.items() if total == 0 for id in same],
        "identical": [
            " = ".join(same[:6]) + f" = {len(same) - 6} more" * (len(same) > 6)
            for (_, total), same in twins.items()
            if total and len(same) > 1
        ],
        "far": [id for id, odd in zip(ids, far, strict=True) if odd],
    }
    return {kind: found for kind, found in flags.items() if found}


FLAG_TEXT = {
    "empty": "Empty images",
    "identical": "Identical images",
    "far": "Images far from the cohort mean",
}
