"""Gathering the gaps of a cohort's images, as they are read."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from skpd_cli.cohort.images.cuts import Cut, shared_cuts
from skpd_cli.cohort.store.gaps import Gaps


def gather(
    packed: Mapping[int, np.ndarray], deepest: Sequence[Cut], limit: float, cells_beyond: Callable[[Cut], np.ndarray]
) -> Gaps | None:
    """`packed` has the gaps that each image showed alone. Slight cuts join them where many subjects share a side."""
    packed = dict(packed)
    for row in np.flatnonzero(shared_cuts(deepest)).tolist():
        if deepest[row].loss <= limit:
            packed[row] = np.packbits(cells_beyond(deepest[row])) | packed.get(row, 0)
    return Gaps.of(packed) if packed else None
