"""A page in which the reader moves through the slices, and reads off each voxel's region and probability."""

from base64 import b64encode

import numpy as np
from isal import igzip
from matplotlib.colors import to_rgb

from skpd_cli.cohort.images.space import resample, resample_nearest
from skpd_cli.report.brain import BrainPictures
from skpd_cli.report.maps import kind_of, relabel
from skpd_cli.report.page import render

_MOST_REGIONS = 255  # a label is one byte
_GREYS = 63  # a quarter of a byte's, which compress better


def viewer(brain: BrainPictures) -> str:
    """It holds four volumes of bytes: the anatomy, the masks' labels, the probabilities' labels, and their percent."""
    maps = brain.maps
    shown = brain.regions[:_MOST_REGIONS]
    codes = {row.region: code for code, row in enumerate(shown, 1)}
    labels = resample_nearest(relabel(maps.labels, codes), brain.source, brain.space)
    owners = resample_nearest(relabel(maps.owners, codes), brain.source, brain.space)
    chances = 1.0 * (labels > 0) if maps.probability is None else resample(maps.probability, brain.source, brain.space)
    anatomy = (brain.template / brain.white).clip(0, 1)
    layers = np.array([np.rint(_GREYS * anatomy) * 4, labels, owners, np.rint(100 * chances)], np.uint8)
    regions = [
        {
            "name": f"region {row.region}, {kind_of(row).name}",
            "colours": [[round(255 * part) for part in to_rgb(colour)] for colour in kind_of(row).gradient],
            "dashed": kind_of(row).line == "dashed",
        }
        for row in shown
    ]
    scene = {
        "shape": brain.space.shape,
        "origin": brain.space.affine[:3, 3].tolist(),
        "step": brain.space.affine.diagonal()[:3].tolist(),
        "start": [shown[0].x, shown[0].y, shown[0].z],
        "regions": regions,
        "probabilities": maps.probability is not None,
    }
    return render("viewer.html", scene=scene, layers=b64encode(igzip.compress(layers.tobytes(), mtime=0)).decode())
