"""The JSON files of a run folder, a class for each. `run/record.py` says how they are read and extended."""

from skpd_cli.run.records.cohort import CohortRecord, Score, StoreLink, VoxelGrid
from skpd_cli.run.records.fit import MEND_FIT, Derived, FitRecord, Folds, Region
from skpd_cli.run.records.series import (
    DEFAULT_ALPHA,
    PermutationRecord,
    RedetectionRecord,
    RegionRedetection,
    RegionTest,
    Series,
    SeriesResult,
)
from skpd_cli.run.records.views import (
    AnatomyRecord,
    ExportRecord,
    RegionAnatomy,
    RegionReplication,
    RegionRow,
    ReplicationRecord,
)

__all__ = [
    "DEFAULT_ALPHA",
    "MEND_FIT",
    "AnatomyRecord",
    "CohortRecord",
    "Derived",
    "ExportRecord",
    "FitRecord",
    "Folds",
    "PermutationRecord",
    "RedetectionRecord",
    "Region",
    "RegionAnatomy",
    "RegionRedetection",
    "RegionReplication",
    "RegionRow",
    "RegionTest",
    "ReplicationRecord",
    "Score",
    "Series",
    "SeriesResult",
    "StoreLink",
    "VoxelGrid",
]
