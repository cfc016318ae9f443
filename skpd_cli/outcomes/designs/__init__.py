"""Study designs. One gives every fit and test its covariates, its folds and its null draws; a new one is a file."""

import numpy as np

from skpd_cli.outcomes.designs.grouped import GroupedDesign
from skpd_cli.outcomes.designs.independent import Codes, StudyDesign
from skpd_cli.outcomes.designs.paired import PairedDesign


def study_design(
    covariates: np.ndarray, groups: Codes = None, strata: Codes = None, keys: Codes = None, paired: bool = False
) -> StudyDesign:
    """If `paired`, the `groups` are subjects."""
    if groups is None:
        return StudyDesign(covariates, strata, keys)
    return (PairedDesign if paired else GroupedDesign)(covariates, groups, strata, keys)


def among(design: StudyDesign, members: np.ndarray) -> StudyDesign:
    """The same kind of design for some of the images."""
    groups = design.units[members] if isinstance(design, GroupedDesign) else None
    keys = None if design.keys is None else design.keys[members]
    return study_design(design.covariates[members], groups, design.strata[members], keys, design.paired)
