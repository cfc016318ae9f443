"""nilearn's interactive viewer, as a whole page."""

import re

import nibabel as nib
import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from skpd_cli.report.brain import BrainPictures
from skpd_cli.report.maps import CANDIDATE, SPECIFIC

_FAINTEST = 0.06


def viewer(brain: BrainPictures) -> str:
    """It has one map and one scale, so candidates are given to it below zero."""
    from nilearn.plotting import view_img

    values = np.zeros(brain.space.shape, np.float32)
    for kind, mask in brain.masks.items():
        strength = np.maximum(brain.chances.get(kind, mask), _FAINTEST * (mask >= 0.5))
        values = np.where(strength > np.abs(values), strength * (1 if kind is SPECIFIC else -1), values)
    first = brain.regions[0]
    view = view_img(
        nib.Nifti1Image(values, brain.space.affine),
        nib.Nifti1Image(brain.template, brain.space.affine),
        cut_coords=[first.x, first.y, first.z],
        threshold=0.9 * _FAINTEST,
        cmap=LinearSegmentedColormap.from_list(
            "kinds", list(zip((0, 0.499, 0.501, 1), (*CANDIDATE.colours[::-1], *SPECIFIC.colours), strict=True))
        ),
        vmax=1,
        symmetric_cmap=True,
        colorbar=False,
        black_bg=True,
        dim=0,
        resampling_interpolation="nearest",
        width_view=860,
    )
    return re.sub(r"<link[^>]*https?://[^>]*>", "", view.get_standalone())  # its icon is fetched online
