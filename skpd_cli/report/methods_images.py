"""What the methods paragraph says of the images and their preprocessing."""

from collections.abc import Sequence

from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.records.fit import FitRecord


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
    return [f"{subject} were {' and '.join(steps)}.{scaling.get(cohort.normalize, '')}"]
