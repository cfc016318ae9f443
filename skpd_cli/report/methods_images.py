"""What the methods paragraph says of the images and their preprocessing."""

from collections.abc import Sequence

from skpd_cli.cohort.store.neutral import MOST_LACKING
from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.system.errors import plural


def size(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def image_sentences(cohort: CohortRecord, fit: FitRecord) -> list[str]:
    steps = []
    if cohort.masked or cohort.spatial:
        steps.append("restricted to a mask" if cohort.masked else "cropped to their non-empty box")
    grid = size(cohort.grid.shape)
    if cohort.resampled:
        steps.append(f"resampled from {size(cohort.input_grid.shape)} to {grid} voxels by volume-weighted averaging")
    else:
        steps.append(f"analysed on a grid of {grid}")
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
    if cohort.space is not None:
        sentences.append(f"The images and all coordinates are in {cohort.space} space.")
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
