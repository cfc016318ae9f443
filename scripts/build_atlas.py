"""Make the atlas that ships with skpd from MRIcron's jhu189.nii.gz.

    python scripts/build_atlas.py /usr/share/mricron/templates/jhu189.nii.gz

That file ends at z = −50 mm, and its brain is one person's. So each voxel that it leaves unlabelled gets the nearest
area, if it lies in the MNI152 template's brain or within 4 mm of an area.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import distance_transform_edt

from skpd_cli.cohort.images.space import resample_nearest
from skpd_cli.cohort.images.template import mni_template, read_volume
from skpd_cli.report.atlas import SHIPPED

MARGIN_MM = 4
LEAST_BRAIN = 0.2  # of the template's brightest value


def main(source: Path) -> None:
    template, space = mni_template()
    labels = resample_nearest(*read_volume(source), space).astype(np.uint8)
    distances, nearest = distance_transform_edt(labels == 0, return_indices=True)
    filled = labels[tuple(nearest)] * ((template > LEAST_BRAIN) | (distances <= MARGIN_MM))
    image = nib.Nifti1Image(filled, space.affine)
    image.set_sform(space.affine, "mni")
    image.set_qform(space.affine, "mni")
    nib.save(image, SHIPPED)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
