"""Make the atlas that ships with skpd from MRIcron's jhu189.nii.gz.

    python scripts/build_atlas.py /usr/share/mricron/templates/jhu189.nii.gz

That file ends at z = −50 mm, and its brain is one person's. So each voxel that it leaves unlabelled gets the nearest
area of tissue, if it lies in the MNI152 template's brain or within 4 mm of an area. Below the file's end, the way to
that area keeps to the tissue, so that the medulla does not become cerebellum.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.sparse.csgraph import dijkstra
from sklearn.feature_extraction.image import grid_to_graph

from skpd_cli.cohort.images.space import resample_nearest
from skpd_cli.cohort.images.template import mni_template, read_volume
from skpd_cli.report.atlas import SHIPPED
from skpd_cli.report.atlas_names import read_names

MARGIN_MM = 4
DARKNESS_POWER = 8
LEAST_BRAIN = 0.2  # of the template's brightest value


def _through_tissue(labels: np.ndarray, template: np.ndarray) -> np.ndarray:
    """The label at the end of each voxel's shortest path, on which a dark voxel counts as a long way."""
    lengths = np.maximum(template, LEAST_BRAIN).ravel() ** -DARKNESS_POWER
    graph = grid_to_graph(*labels.shape).astype(float)
    graph.data = lengths[graph.row] + lengths[graph.col]
    *_, sources = dijkstra(graph, indices=np.flatnonzero(labels), min_only=True, return_predecessors=True)
    return labels.ravel()[sources].reshape(labels.shape)


def main(source: Path) -> None:
    template, space = mni_template()
    labels = resample_nearest(*read_volume(source), space).astype(np.uint8)
    names = read_names(SHIPPED.with_name("jhu.tsv"))[0]
    is_tissue = np.isin(labels, [value for value, name in names.items() if "ventricle" not in name])
    distances, nearest = distance_transform_edt(~is_tissue, return_indices=True)
    filled = np.where(labels, labels, labels[tuple(nearest)] * ((template > LEAST_BRAIN) | (distances <= MARGIN_MM)))
    below = np.s_[:, :, : np.flatnonzero(labels.any(axis=(0, 1)))[0] + 1]
    goes_on = is_tissue & ~np.isin(labels, [value for value, name in names.items() if "peduncle" in name])
    reached = _through_tissue((labels * goes_on)[below], template[below])
    filled[below] = np.where((labels[below] == 0) & (template[below] > LEAST_BRAIN), reached, filled[below])
    image = nib.Nifti1Image(filled, space.affine)
    image.set_sform(space.affine, "mni")
    image.set_qform(space.affine, "mni")
    nib.save(image, SHIPPED)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
