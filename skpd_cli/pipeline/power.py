"""`skpd power`: plant regions in a run folder's own cohort, and count how often they are found."""

import time
import warnings
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import groupby, product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from skpd_cli.cohort.images.registration import is_mni
from skpd_cli.cohort.images.template import mni_template
from skpd_cli.domain.cells import Cells
from skpd_cli.inference import power as planting
from skpd_cli.inference.p_values import interval
from skpd_cli.inference.power import PlantedRun, Planter, Scores, Trial
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.outcomes.designs import among
from skpd_cli.outcomes.sample import Sample
from skpd_cli.pipeline.painters import painter_for
from skpd_cli.pipeline.scores import PerScore, scores_in, summary_rows
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.ownership import Ownership
from skpd_cli.run.commit.transaction import Transaction, begin
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.record import plain
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.records.power import PowerRecord, PowerRow
from skpd_cli.run.results import Results, current
from skpd_cli.run.tables import write_table
from skpd_cli.system.errors import InputError, log, plural, some
from skpd_cli.system.files import write_bytes
from skpd_cli.system.parallel import single_blas_thread
from skpd_cli.system.progress import progress
from skpd_cli.system.random_streams import RandomStream
from skpd_cli.system.workers import each_called

_RADIUS_MM = 12.0
_RADIUS_IN_BLOCKS = 0.8  # for arrays, which have no millimetres
_FEWEST_SUBJECTS = 20  # beyond the covariates
_MOST_RUNS = 10_000
_SECONDS_BETWEEN_SAVES = 10


@dataclass(frozen=True, kw_only=True)
class PowerRequest:
    """The options of `skpd power`. Without a `radius` it is 12 mm, and without `n` the whole cohort."""

    r2: Sequence[float] = (0.05, 0.1, 0.2)
    radius: Sequence[float] = ()
    n: Sequence[int] = ()
    runs: int = 20
    seed: int = 0
    jobs: int = 1
    force: bool = False

    def check(self) -> None:
        if not all(0 <= r2 < 1 for r2 in self.r2):
            raise InputError(f"--r2 must be shares from 0 to under 1, as in 0.05,0.1, not {some(self.r2)}.")
        if not all(0 < radius < np.inf for radius in self.radius):
            raise InputError(f"--radius must be above 0, not {some(self.radius)}.")
        if not 1 <= self.runs <= _MOST_RUNS:
            raise InputError(f"--runs must be from 1 to {_MOST_RUNS:,}, not {self.runs}.")
        if self.seed < 0:
            raise InputError(f"--seed must be 0 or more, not {self.seed}.")

    def trials(self, cohort: Cohort, fit: FitRecord) -> list[Trial]:
        """Those of one subset of the cohort follow each other."""
        design = cohort.sample.design
        most = planting.count_subjects(design)
        least = min(_FEWEST_SUBJECTS + design.covariates.shape[1], most)
        if wrong := [n for n in self.n if not least <= n <= most]:
            raise InputError(f"--n {some(wrong)}: the runs use this cohort's own images, so give {least} to {most:,}.")
        usual = _RADIUS_IN_BLOCKS * max(fit.settings.block) if cohort.record.is_array else _RADIUS_MM
        radii = sorted(set(map(float, self.radius or [usual])))
        settings = product(sorted(set(self.n or [most])), range(self.runs), radii, sorted(set(map(float, self.r2))))
        return [Trial(n, r2, radius, index) for n, index, radius, r2 in settings]


@dataclass(frozen=True)
class Powered:
    record: PowerRecord
    plot: Path


def power(out: Path | str = DEFAULT_FOLDER, **options: Any) -> dict[str, Any]:
    """`options` are the fields of `PowerRequest`. Returns the content of `power.json`."""
    return run_power(RunFolder(out), PowerRequest(**options)).to_json(lambda done: done.record.to_json())


def run_power(run: RunFolder, request: PowerRequest) -> PerScore[Powered]:
    request.check()
    folders = list(scores_in(run).values()) or [run]
    for folder in folders:  # so that no score is refused after others have run for hours
        folder.read(partial(_plan, folder, request))
    return PerScore([_power_folder(folder, request) for folder in folders], summary_rows(run))


def _plan(run: RunFolder, request: PowerRequest) -> tuple[Cohort, FitRecord, PowerRecord, list[Trial]]:
    """The record has the finished runs that can be used again."""
    cohort, fit = run.require_fit()
    if fit.procedure is None:
        raise InputError(
            f"The fit in {run.root} was made by an earlier procedure, so today's power would not be its own. Fit the "
            "study again into another --out, or here with `skpd fit --force`."
        )
    run.require_writable()
    Ownership(run).require_free(run.files("power"))
    results = Results.read(run, cohort, fit)
    new = PowerRecord(
        fit=fit.fingerprint,
        n_subjects=planting.count_subjects(cohort.sample.design),
        seed=request.seed,
        alpha=results.answers.level,
        unit="voxels" if cohort.record.is_array else "mm",
        rows=[],
        runs=[],
    )
    return cohort, fit, new if request.force else _joined(new, results.power), request.trials(cohort, fit)


def _joined(record: PowerRecord, other: PowerRecord | None) -> PowerRecord:
    if other is None or (other.seed, other.alpha) != (record.seed, record.alpha):
        return record
    return replace(record, runs=list({each.trial: each for each in [*other.runs, *record.runs]}.values()))


def _power_folder(run: RunFolder, request: PowerRequest) -> Powered:
    """The runs take no lock. It is taken now and then to save them."""

    def load() -> tuple[Cohort, FitRecord, PowerRecord, list[Trial], Cells]:
        cohort, fit, record, trials = _plan(run, request)
        return cohort, fit, record, trials, cohort.cells(fit.settings.cell, request.jobs)

    cohort, fit, record, trials, cells = run.read(load)
    with single_blas_thread():
        sensitivity = planting.sensitivity(cells, cohort.sample)
    done = {each.trial: each for each in record.runs}
    todo = [trial for trial in trials if trial not in done]
    if len(todo) < len(trials):
        log.info("Reusing %s.", plural(len(trials) - len(todo), "finished run"))
    saved = time.monotonic()
    with (
        closing(_runs(cohort, fit, cells, sensitivity, record, todo, request.jobs)) as stream,
        progress(f"Planting regions for {fit.outcome}", len(trials), len(trials) - len(todo)) as advance,
    ):
        for finished in stream:
            done[finished.trial] = finished
            advance(1)
            if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                _save_runs(run, replace(record, runs=list(done.values())))
                saved = time.monotonic()
    runs = sorted(done.values(), key=lambda each: (*_setting(each.trial), each.trial.index))
    asked = set(trials)
    by_setting = groupby((each for each in runs if each.trial in asked), lambda each: _setting(each.trial))
    record = replace(record, runs=runs, rows=[_row(list(some_runs)) for _, some_runs in by_setting])
    _write(run, cohort, record, sensitivity)
    return Powered(record, run.power_plot)


def _setting(trial: Trial) -> tuple[int, float, float]:
    return trial.n, trial.r2, trial.radius


def _runs(
    cohort: Cohort,
    fit: FitRecord,
    cells: Cells,
    sensitivity: np.ndarray,
    record: PowerRecord,
    trials: Sequence[Trial],
    jobs: int,
) -> Generator[PlantedRun, None, None]:
    settings = fit.settings
    design = cohort.design(keyed=True)
    y = cohort.response(settings.family)
    rng = RandomStream.TIES.generator(record.seed)
    scores = Scores(y, fit.working(y, Sample(design)).design, bool(fit.classes), rng)
    places = sensitivity >= planting.BLIND
    planter = Planter(cohort.domain(cells, settings.block), places, scores, record.seed, record.alpha)
    for _, alike in groupby(trials, lambda trial: planting.subset(design, trial.n, record.seed, trial.index).tobytes()):
        batch = list(alike)
        members = planting.subset(design, batch[0].n, record.seed, batch[0].index)
        with single_blas_thread():
            procedure = Procedure(cells.among(members), settings, among(design, members), jobs)
            domain = cohort.domain(procedure.cells, settings.block)
            planting.prepared(procedure, domain).jobs = 1
        calls = [partial(planter.run, trial, members, procedure, domain) for trial in batch]
        with closing(each_called(calls, jobs)) as stream:
            yield from (finished for _, finished in stream)


def _row(runs: Sequence[PlantedRun]) -> PowerRow:
    count = len(runs)
    dice = np.array([each.dice for each in runs])
    margin = float(stdtrit(count - 1, 0.975) * dice.std(ddof=1) / np.sqrt(count)) if count > 1 else 1.0
    figures = {"dice": (float(dice.mean()), *np.clip(dice.mean() + np.array([-margin, margin]), 0, 1).tolist())}
    for name in ("found", "false"):
        hits = sum(getattr(each, name) for each in runs)
        figures[name] = hits / count, *interval(hits, count)
    columns = {
        name + end: value for name in figures for end, value in zip(("", "_low", "_high"), figures[name], strict=True)
    }
    n, r2, radius = _setting(runs[0].trial)
    return PowerRow(n=n, r2=r2, radius=radius, runs=count, **columns)


def _stored(transaction: Transaction, record: PowerRecord) -> PowerRecord | None:
    """What the folder has by now, from this command or another."""
    run = transaction.run
    fit = FitRecord.read(run.fit)
    if fit is None or fit.fingerprint != record.fit:
        raise InputError(f"The fit in {run.root} was replaced while its power was measured. Run `skpd power` again.")
    return current(PowerRecord, run.power_record, fit)


def _save_runs(run: RunFolder, record: PowerRecord) -> None:
    """The last finished command's rows stay, unless they rest on another seed or level."""
    with begin(run, "power") as transaction:
        old = _stored(transaction, record)
        if old is not None and (old.seed, old.alpha) == (record.seed, record.alpha):
            record = replace(_joined(record, old), rows=old.rows)
        else:
            transaction.drop(run.files("power"))
        record.write(transaction.aside.power_record)
        transaction.commit()


def _write(run: RunFolder, cohort: Cohort, record: PowerRecord, sensitivity: np.ndarray) -> None:
    with warnings.catch_warnings(action="ignore"):
        from skpd_cli.report.power import power_picture

        in_mni = cohort.record.spatial and is_mni(cohort.record.space)
        painter = painter_for(cohort, mni_template() if in_mni else None, in_mni, sensitivity >= planting.BLIND)
        picture = power_picture(record, sensitivity, painter)
    with begin(run, "power") as transaction:
        aside = transaction.aside
        _joined(record, _stored(transaction, record)).write(aside.power_record)
        write_table(aside.power, [column.name for column in fields(PowerRow)], plain(record.rows))
        cohort.write_map(aside.power_map, sensitivity)
        write_bytes(aside.power_plot, picture)
        has_export = transaction.owned.owns(run.export_record)
        transaction.commit()
    if has_export:
        log.info("%s does not show this yet. Run `skpd export` again.", run.export)
