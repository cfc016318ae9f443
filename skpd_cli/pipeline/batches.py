"""One batch of permutations, as any process computes it from the run folder's path."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from skpd_cli import __version__
from skpd_cli.inference.permutation import null_statistics
from skpd_cli.inference.redetection import Redetection
from skpd_cli.inference.shuffles import NullOutcomes
from skpd_cli.model.procedure import Procedure
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.records import Series
from skpd_cli.system.errors import InputError

Results = list[tuple[Any, bool]]
Engine = Callable[[range], Results]


@dataclass(frozen=True)
class Batch:
    root: str
    series: Series
    indices: range
    version: str


def compute(batch: Batch) -> Results:
    if batch.version != __version__:
        raise InputError(
            f"A worker runs skpd-cli {__version__} and the command {batch.version}. Install the same on both."
        )
    return _engine(batch.root, batch.series)(batch.indices)


def release() -> None:
    """Let go of the store."""
    _engine.cache_clear()


@lru_cache(maxsize=1)
def _engine(root: str, series: Series) -> Engine:
    run = RunFolder(root)
    return run.read(lambda: _open(run, series))


def _open(run: RunFolder, series: Series) -> Engine:
    if not run.cohort_record.exists():
        raise InputError(f"A worker finds no fit in {run.root}. Every worker must see the run folder at that path.")
    cohort, fit = run.require_series(series)
    settings, store = fit.settings, cohort.store
    y, covariates = cohort.response(settings.family), cohort.variables["covariates"]
    groups = np.zeros(cohort.n, int) if series.within is None else cohort.groups(series.within)
    if series.method == "region":
        test = Redetection(store.images, run.model_arrays(fit)["labels"], settings, groups, series.seed)

        def shuffle(indices: range) -> Results:
            run.read(lambda: run.require_series(series))
            return test.run(run.read(lambda: store.existing_cells(settings.cell, private=True)), y, covariates, indices)

        return shuffle
    procedure = Procedure(store.existing_cells(settings.cell), settings, covariates)
    nulls = NullOutcomes(y, procedure.sample, settings.family, groups, series.seed)
    return lambda indices: null_statistics(procedure, nulls, indices)
