"""Make the streamlines that ship with skpd from DSI Studio's atlas (GitHub frankyeh/DSI-Studio-atlas).

    python scripts/build_tracts.py ICBM152_adult/ICBM152_adult.tt.gz

The file is a gzipped MAT file. In `track`, a streamline is a uint32 n (three times its points), three int32 for its
first point, and n − 3 int8 steps, all in 1/32 voxel. The names are in the `.txt` beside it.
"""

import gzip
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy.io import loadmat

from skpd_cli.pipeline.named.streamlines import SHIPPED, STEPS_A_MM

SIDES = {"L": "left ", "R": "right ", "": ""}
CROSSINGS = {"-lr": "_LeftToRight", "-rl": "_RightToLeft"}


def _streamlines(track: bytes) -> Iterator[np.ndarray]:
    start = 0
    while start < len(track):
        count, *first = np.frombuffer(track, np.int32, 4, start).tolist()
        steps = np.frombuffer(track, np.int8, count - 3, start + 16).reshape(-1, 3)
        yield np.cumsum(np.vstack([first, steps]), axis=0) / 32
        start += 13 + count


def _thinned(points: np.ndarray) -> np.ndarray:
    """Every second one, and the last. They are then about a millimetre apart."""
    return np.vstack([points[:-1:2], points[-1]])


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", name).lower()


def _title(name: str) -> str:
    """`Association_CingulumL_FrontalParietal` becomes `left cingulum, frontal parietal`."""
    _, bundle, *part = (name[:-3] + CROSSINGS.get(name[-3:], name[-3:])).split("_")
    side = bundle[-1] if bundle[-1] in SIDES else ""
    bundle = bundle.removesuffix(side)
    bundle = f"cranial nerve {bundle[2:]}" if bundle.startswith("CN") else _words(bundle)
    return SIDES[side] + bundle + "".join(f" {word}" if word.isdigit() else f", {_words(word)}" for word in part)


def main(source: Path) -> None:
    with gzip.open(source) as handle:
        content = loadmat(handle)
    to_mni = content["trans_to_mni"].reshape(4, 4)
    streamlines = [apply_affine(to_mni, _thinned(points)) for points in _streamlines(content["track"].tobytes())]
    points = np.rint(np.concatenate(streamlines) * STEPS_A_MM).astype(np.int16)
    np.savez_compressed(
        SHIPPED,
        names=[_title(name) for name in source.with_suffix(".gz.txt").read_text().split()],
        bundles=content["cluster"].ravel().astype(np.uint8),
        lengths=np.array(list(map(len, streamlines)), np.int16),
        steps=np.diff(points, axis=0, prepend=np.int16(0)).T.copy(),
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
