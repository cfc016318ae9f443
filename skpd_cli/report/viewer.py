"""A page in which the reader moves through the slices, and reads off each voxel's region, t and overlap."""

from base64 import b64encode
from collections.abc import Mapping, Sequence

import numpy as np
from isal import igzip
from matplotlib.colors import to_rgb

from skpd_cli.cohort.images.space import resample_nearest
from skpd_cli.report.brain import BrainPainter
from skpd_cli.report.maps import GRADIENTS, LEAST_PROBABILITY, Maps, kind_of
from skpd_cli.report.page import render
from skpd_cli.run.records.derived import PeakRow, RegionRow

_GREYS = 63  # a quarter of a byte's, which compress better
_LARGEST = np.iinfo(np.int16).max


def viewer(
    brain: BrainPainter, maps: Maps, regions: Sequence[RegionRow], names: Mapping[int, str], peaks: Sequence[PeakRow]
) -> str:
    """It holds volumes of 16-bit numbers. Probabilities and t are in hundredths."""
    probability = 1.0 * (maps.labels > 0) if maps.probability is None else maps.probability
    on_source = {
        "labels": maps.labels,
        "owners": maps.owners * (probability >= LEAST_PROBABILITY),
        "percents": 100 * probability * ((probability >= LEAST_PROBABILITY) | (maps.labels > 0)),
        "t": None if maps.association_shown is None else 100 * maps.association_shown,
        "overlap": maps.overlap,
    }
    layers = {"anatomy": np.rint(_GREYS * (brain.template / brain.white).clip(0, 1)).astype("<i2") * 4}
    for name, values in on_source.items():
        if values is not None:
            layers[name] = resample_nearest(
                np.rint(values).clip(-_LARGEST, _LARGEST).astype("<i2"), brain.source, brain.space
            )
    places: list[tuple[str, str | None, RegionRow | PeakRow, str]] = [
        (f"Region {row.region}", names.get(row.region), row, "regions") for row in regions
    ]
    places += [(f"Cluster {row.cluster}, t = {row.t:.1f}", row.label, row, "t") for row in peaks]
    scene = {
        "shape": brain.space.shape,
        "origin": brain.space.affine[:3, 3].tolist(),
        "step": brain.space.affine.diagonal()[:3].tolist(),
        "layers": list(layers),
        "largest": {name: int(np.abs(values).max()) for name, values in layers.items()},
        "gradients": {sign: [[255 * part for part in to_rgb(end)] for end in ends] for sign, ends in GRADIENTS.items()},
        "regions": {row.region: {"kind": kind_of(row).name, "sign": row.sign} for row in regions},
        "places": [
            {"name": ": ".join(filter(None, [title, area])), "at": [row.x, row.y, row.z], "layer": layer}
            for title, area, row, layer in places
        ],
        "probabilities": maps.probability is not None,
    }
    packed = igzip.compress(np.array(list(layers.values()), "<i2").tobytes(), mtime=0)
    return render("viewer.html", scene=scene, layers=b64encode(packed).decode())
