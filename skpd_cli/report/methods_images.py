"""What the methods paragraph says of the images and their preprocessing."""

from collections.abc import Sequence

from skpd_cli.cohort.store.neutral import MOST_LACKING
from skpd_cli.cohort.surfaces.hemispheres import WORDS
from skpd_cli.domain.mesh import OWN
from skpd_cli.domain.meshes.standard import FS_LR
from skpd_cli.run.records.cohort import CohortRecord, SurfaceRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.system.errors import plural

_MESH_SPACES = {
    "fsaverage": "on fsaverage's midthickness, in MNI305 space; negative x is the left hemisphere",
    FS_LR: "on the midthickness of HCP's S1200 group, in MNI space; negative x is the left hemisphere",
    OWN: "on the study's own mesh",
}


def size(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def coordinates(cohort: CohortRecord, in_mni: bool) -> str:
    """What x, y and z are."""
    if cohort.is_array:
        return "array indices"
    if cohort.surface is not None:
        return f"millimetres {_MESH_SPACES.get(cohort.surface.mesh, _MESH_SPACES['fsaverage'])}"
    space = "MNI" if in_mni and not (cohort.space and "mni" in cohort.space.lower()) else cohort.space
    return f"millimetres in {space} space; negative x is the left hemisphere"


def _surface_steps(surface: SurfaceRecord, masked: bool) -> list[str]:
    sides = "both hemispheres" if len(surface.sides) > 1 else f"the {WORDS[surface.sides]} hemisphere"
    mesh = "the study's own mesh" if surface.mesh == OWN else f"{surface.mesh}, without the medial wall"
    voxels = " or the subcortical voxels" * surface.has_voxels * (surface.mesh != OWN)
    return [*["restricted to a mask"] * masked, f"analysed on {sides} of {mesh}{voxels}"]


def _volume_steps(cohort: CohortRecord) -> list[str]:
    steps = []
    if cohort.masked or cohort.spatial:
        steps.append("restricted to a mask" if cohort.masked else "cropped to their non-empty box")
    grid = size(cohort.grid.shape)
    if cohort.resampled:
        steps.append(f"resampled from {size(cohort.input_grid.shape)} to {grid} voxels by volume-weighted averaging")
    else:
        steps.append(f"analysed on a grid of {grid}")
    return steps


def image_sentences(cohort: CohortRecord, fit: FitRecord) -> list[str]:
    steps = _surface_steps(cohort.surface, cohort.masked) if cohort.surface else _volume_steps(cohort)
    scaling = {
        "max": " Each was first divided by its largest absolute value.",
        "mean": " Each was divided by the mean of its non-zero voxels.",
        "zscore": " The non-zero voxels of each were z-scored.",
    }
    subject = f"{fit.n_subjects:,} images" if cohort.groups else f"Images of {fit.n_subjects:,} subjects"
    sentences = [f"{subject} were {' and '.join(steps)}.{scaling.get(cohort.normalize, '')}"]
    if cohort.normalize_by is not None:
        sentences.append(f"Each was first divided by its mean in a reference region ({cohort.normalize_by}).")
    if cohort.binarize is not None:
        sentences.append(f"Before any resampling, values over {cohort.binarize:g} were set to 1 and the others to 0.")
    if not cohort.is_array:
        space = "MNI" if cohort.space is None else cohort.space
        on_mesh = f"Coordinates are {coordinates(cohort, False)}."
        sentences.append(on_mesh if cohort.surface else f"The images and all coordinates are in {space} space.")
    coverage = cohort.coverage
    if coverage is not None:
        fill = "its regression on the covariates" if cohort.covariates else "its mean"
        sentences.append(
            f"Coverage was incomplete in {plural(len(coverage.ids), 'image')}. Voxels that were missing in over "
            f"{MOST_LACKING:.0%} of the images ({coverage.left_out:.1%} of all) were left out; any other missing "
            f"voxel was replaced by {fill} in the images that had it."
        )
        if cohort.paired:
            sentences.append("A voxel that one scan lacked counted as missing in all the scans of that subject.")
    return sentences
