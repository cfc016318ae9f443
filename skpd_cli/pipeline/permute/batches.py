"""One batch of permutations, as any process computes it from the run folder's path."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from skpd_cli import __version__
from skpd_cli.inference.permutation import PermutationTest
from skpd_cli.inference.redetection import HALVES, Redetection, can_halve, found_again, random_half
from skpd_cli.outcomes.sample import Sample
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.pipeline.permute.further import further_nulls
from skpd_cli.pipeline.sharing import SharedPasses
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.parts import Draw
from skpd_cli.run.records.derived import Series
from skpd_cli.system.errors import InputError

_SUBJECTS_A_THREAD = 5000

Drawer = Callable[[range], list[Draw]]


@dataclass(frozen=True)
class Batch:
    root: str
    series: Series
    indices: range
    version: str
    threads: int = 1


OPEN: dict[Batch, Drawer] = {}
"""The series that this process has set up, if any."""


def share_out(jobs: int, n: int) -> tuple[int, int]:
    """Processes, and threads in each. A process's memory grows with n, but so does the work that threads can share."""
    processes = max(1, round(jobs / max(1, n // _SUBJECTS_A_THREAD)))
    return processes, jobs // processes


def compute(batch: Batch) -> list[Draw]:
    require_same_release(batch)
    return open_series(batch)(batch.indices)


def require_same_release(batch: Batch) -> None:
    if batch.version != __version__:
        raise InputError(
            f"A worker runs skpd-cli {__version__} and the command {batch.version}. Install the same on both."
        )


def open_series(batch: Batch, jobs: int | None = None, shared: SharedPasses | None = None) -> Drawer:
    """Set up once in a process, with `jobs` threads. It holds the store open until `OPEN` is cleared."""
    run = RunFolder(batch.root)

    def load() -> Drawer:
        if not run.cohort_record.exists():
            raise InputError(f"A worker finds no fit in {run.root}. Every worker must see the run folder at that path.")
        if batch.series.method == "region":
            return _region_shuffles(run, batch.series)
        return _permutations(run, batch, jobs or batch.threads, shared or SharedPasses())

    key = replace(batch, indices=range(0))
    drawer = OPEN.get(key)
    if drawer is None:
        OPEN.clear()
        drawer = OPEN[key] = run.read(load)
    return drawer


def _permutations(run: RunFolder, batch: Batch, jobs: int, shared: SharedPasses) -> Drawer:
    """Where specificity is tested, a draw also has that test's statistic, and the first few have a half each."""
    series = batch.series
    cohort, fit = run.require_series(series)
    edition = edition_of(fit)
    response = cohort.response(fit.settings.family)
    load_cells = partial(cohort.existing_cells, fit.settings.cell)
    original = shared.procedure(load_cells, edition.settings, edition.design(series, cohort), jobs)
    tested = fit.working(response, original.sample)
    test = PermutationTest(original.on(tested), tested.y, series.seed)

    further = further_nulls(cohort, fit, run.model_arrays(fit), test.procedure, tested.y) if fit.questions else None

    def draw_global(indices: range) -> list[Draw]:
        draws = [Draw(*result) for result in test.null_statistics(indices)]
        if further is None:
            return draws
        return [
            replace(draw, further=each) for draw, each in zip(draws, further.draw(series.seed, indices), strict=True)
        ]

    if not (fit.tests_specificity and fit.regions):
        test.procedure.jobs = batch.threads
        return draw_global

    working = edition.working_for_regions(response, original.sample)
    procedure = test.procedure if working.choice == tested.choice else original.on(working)
    arrays = run.model_arrays(fit)
    with_region_nulls = edition.region_nulls(series, cohort, arrays, procedure, working.y)
    procedure.background.release()
    procedure.jobs = test.procedure.jobs = batch.threads

    def found_in_half(index: int) -> list[int] | None:
        if index >= HALVES or not can_halve(procedure):
            return None
        members = random_half(procedure, procedure.standardised(working.y)[0], series.seed, index)
        return found_again(procedure, working.y, members, arrays["labels"], [region.sign for region in fit.regions])

    def draw(indices: range) -> list[Draw]:
        draws = with_region_nulls(indices, draw_global(indices))
        return [replace(draw, half=found_in_half(index)) for index, draw in zip(indices, draws, strict=True)]

    return draw


def _region_shuffles(run: RunFolder, series: Series) -> Drawer:
    cohort, fit = run.require_series(series)
    edition = edition_of(fit)
    working = edition.working_for_regions(cohort.response(fit.settings.family), Sample(edition.design(series, cohort)))
    labels = run.model_arrays(fit)["labels"]
    check = Redetection(
        cohort.images, labels, replace(edition.settings, family=working.family), working.design, series.seed
    )

    def draw(indices: range) -> list[Draw]:
        run.read(lambda: run.require_series(series))
        cells = run.read(lambda: cohort.store.existing_cells(fit.settings.cell, private=True))
        return [Draw(*result) for result in check.run(cells, working.y, indices)]

    return draw
