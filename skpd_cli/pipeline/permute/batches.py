"""One batch of permutations, as any process computes it from the run folder's path."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from skpd_cli import __version__
from skpd_cli.inference.exchange import exchange_for
from skpd_cli.inference.permutation import null_statistics
from skpd_cli.inference.redetection import Redetection
from skpd_cli.inference.replication import HALVES, can_halve, found_again, half
from skpd_cli.inference.shuffles import NullOutcomes
from skpd_cli.inference.specificity import NullScan, all_windows
from skpd_cli.model.procedure import Procedure
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.parts import Draw
from skpd_cli.run.records import FitRecord, Series
from skpd_cli.system.errors import InputError

_SUBJECTS_A_THREAD = 5000

Results = list[Draw]
Engine = Callable[[range], Results]


@dataclass(frozen=True)
class Batch:
    root: str
    series: Series
    indices: range
    version: str
    threads: int = 1


def share_out(jobs: int, n: int) -> tuple[int, int]:
    """Processes, and threads in each. A process's memory grows with n, but so does the work that threads can share."""
    processes = max(1, round(jobs / max(1, n // _SUBJECTS_A_THREAD)))
    return processes, jobs // processes


def compute(batch: Batch) -> Results:
    if batch.version != __version__:
        raise InputError(
            f"A worker runs skpd-cli {__version__} and the command {batch.version}. Install the same on both."
        )
    return _engine(batch.root, batch.series, batch.threads)(batch.indices)


def release() -> None:
    """Let go of the store."""
    _engine.cache_clear()


@lru_cache(maxsize=1)
def _engine(root: str, series: Series, threads: int) -> Engine:
    run = RunFolder(root)
    return run.read(lambda: _open(run, series, threads))


def _open(run: RunFolder, series: Series, threads: int) -> Engine:
    if not run.cohort_record.exists():
        raise InputError(f"A worker finds no fit in {run.root}. Every worker must see the run folder at that path.")
    cohort, fit = run.require_series(series)
    settings, store = fit.settings, cohort.store
    y, sample = cohort.response(settings.family), cohort.sample
    strata = np.zeros(cohort.n, int) if series.within is None else cohort.strata(series.within)
    if series.method == "region":
        exchange = exchange_for(strata, sample.groups)
        test = Redetection(store.images, run.model_arrays(fit)["labels"], settings, exchange, series.seed)

        def shuffle(indices: range) -> Results:
            run.read(lambda: run.require_series(series))
            cells = run.read(lambda: store.existing_cells(settings.cell, private=True))
            return [Draw(*result) for result in test.run(cells, y, sample, indices)]

        return shuffle
    procedure = Procedure(
        store.existing_cells(settings.cell), settings, sample.covariates, threads, groups=sample.groups
    )
    keys = cohort.keys if series.sampler == "keyed" else None
    nulls = NullOutcomes(y, sample, settings.family, strata, series.seed, series.sampler is None, keys)
    specific = fit.tests_specificity and fit.regions
    permutations = _Permutations(procedure, nulls, fit, run.model_arrays(fit)) if specific else None
    if settings.background:
        procedure.background.release()
        procedure.prepare_for_many()
    return permutations or (lambda indices: [Draw(*result) for result in null_statistics(procedure, nulls, indices)])


class _Permutations:
    """For a fit with a test of specificity: both null distributions, and the halves."""

    def __init__(
        self, procedure: Procedure, nulls: NullOutcomes, fit: FitRecord, arrays: dict[str, np.ndarray]
    ) -> None:
        self.procedure = procedure
        self.nulls = nulls
        self.labels = arrays["labels"]
        self.signs = [region.sign for region in fit.regions]
        windows, scores = all_windows(procedure), arrays["region_scores"]
        order = [region.region - 1 for region in fit.elimination]
        self.scans = [NullScan(procedure, windows, nulls.y, scores[order[k + 1 :]]) for k in range(len(order))]

    def __call__(self, indices: range) -> Results:
        nulls = self.nulls
        maxima = zip(*(scan.maxima(nulls.exchange, nulls.seed, indices) for scan in self.scans), strict=True)
        results = zip(indices, null_statistics(self.procedure, nulls, indices), maxima, strict=True)
        return [Draw(*result, list(specific), self._half(index)) for index, result, specific in results]

    def _half(self, index: int) -> list[int] | None:
        nulls = self.nulls
        if index >= HALVES or not can_halve(self.procedure):
            return None
        return found_again(self.procedure, nulls.y, half(nulls, index), self.labels, self.signs)
