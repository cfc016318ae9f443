"""A page in which the reader moves through the slices, and reads off each voxel's region and probability."""

from base64 import b64encode

import numpy as np
from isal import igzip
from matplotlib.colors import to_rgb

from skpd_cli.cohort.images.space import resample, resample_nearest
from skpd_cli.report.brain import BrainPictures
from skpd_cli.report.maps import kind_of
from skpd_cli.report.page import render

_MOST_REGIONS = 255
_GREYS = 63


def viewer(brain: BrainPictures) -> str:
    """It holds four volumes of bytes: the anatomy, the masks' labels, the probabilities' labels, and their percent."""
    maps, space, shown = brain.maps, brain.space, brain.regions[:_MOST_REGIONS]
    codes = np.zeros(max(maps.labels.max(), maps.owners.max(), *(row.region for row in shown)) + 1, np.uint8)
    codes[[row.region for row in shown]] = np.arange(1, len(shown) + 1)
    labels, owners = (resample_nearest(codes[own], brain.source, space) for own in (maps.labels, maps.owners))
    chances = 1.0 * (labels > 0) if maps.probability is None else resample(maps.probability, brain.source, space)
    anatomy = (brain.template / brain.white).clip(0, 1)
    layers = np.array([np.rint(_GREYS * anatomy) * 4, labels, owners, np.rint(100 * chances)], np.uint8)
    regions = [
        {
            "name": f"region {row.region}, {kind_of(row).name}",
            "colours": [[round(255 * part) for part in to_rgb(colour)] for colour in kind_of(row).colours],
            "dashed": kind_of(row).line == "dashed",
        }
        for row in shown
    ]
    scene = {
        "shape": space.shape,
        "origin": space.affine[:3, 3].tolist(),
        "step": space.affine.diagonal()[:3].tolist(),
        "start": [shown[0].x, shown[0].y, shown[0].z],
        "regions": regions,
        "probabilities": maps.probability is not None,
    }
    return render("viewer.html", scene=scene, layers=b64encode(igzip.compress(layers.tobytes(), mtime=0)).decode())
