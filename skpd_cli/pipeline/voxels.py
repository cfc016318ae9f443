"""A cohort's voxels, as the voxel-wise map and its permutations read them."""

from skpd_cli.inference.strips import Strips
from skpd_cli.outcomes.sample import Sample
from skpd_cli.run.cohort import Cohort


def strips_of(cohort: Cohort, sample: Sample) -> Strips:
    mean = cohort.summary["mean"]
    return Strips(cohort.images, 0 * mean if cohort.record.lesions else mean, cohort.summary["support"], sample.design)
