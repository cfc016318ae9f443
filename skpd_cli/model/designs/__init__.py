"""Study designs. One gives every fit and test its covariates, its folds and its null draws; a new one is a file."""

import numpy as np

from skpd_cli.model.designs.grouped import GroupedDesign
from skpd_cli.model.designs.independent import Codes, StudyDesign


def study_design(covariates: np.ndarray, groups: Codes = None, strata: Codes = None, keys: Codes = None) -> StudyDesign:
    if groups is None:
        return StudyDesign(covariates, strata, keys)
    return GroupedDesign(covariates, groups, strata, keys)
