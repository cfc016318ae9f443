"""The voxel-wise association map of a run."""

from functools import partial

import numpy as np

from skpd_cli.cohort.store.scanning import read_once
from skpd_cli.inference.association import t_map, t_map_of_cells
from skpd_cli.model.sample import Sample
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.results import Results
from skpd_cli.system.errors import DamagedError
from skpd_cli.system.parallel import single_blas_thread


def association_map(cohort: Cohort, results: Results, jobs: int, notes: list[str]) -> np.ndarray | None:
    settings = results.fit.settings
    working = results.fit.working(cohort.response(settings.family), cohort.sample)
    y = working.y
    sample = Sample(working.design)
    try:
        with single_blas_thread():
            if cohort.store.cells_only:
                return t_map_of_cells(cohort.cells(settings.cell), y, sample, jobs)
            images = cohort.images
            t = t_map(images, cohort.summary["mean"], y, sample, jobs, partial(read_once, images))
            return t * cohort.summary["support"]
    except DamagedError as error:
        notes.append(f"The voxel-wise association map is left out. {error}")
        return None
