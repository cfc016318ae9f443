"""Write the regions on the template's grid; then the pictures and the report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.images.space import Space
from skpd_cli.cohort.images.template import mni_doubt, mni_template, read_volume
from skpd_cli.cohort.store.image_store import MEND_COHORT
from skpd_cli.cohort.store.scanning import read_once
from skpd_cli.cohort.store.stamps import files_of
from skpd_cli.inference.association import t_map, t_map_of_cells
from skpd_cli.model.fitted import Model
from skpd_cli.pipeline.export.placing import Placing
from skpd_cli.pipeline.export.report import load_plotting, write_report
from skpd_cli.pipeline.scores import PerScore, scores_in, update_summary
from skpd_cli.report.atlas import Atlas, label_text, load_atlas
from skpd_cli.report.maps import Maps
from skpd_cli.report.verdict import verdict
from skpd_cli.run.cohort import EXCLUDED, Cohort
from skpd_cli.run.commit.ownership import MAPS, export_files
from skpd_cli.run.commit.transaction import Transaction, begin
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.record import plain
from skpd_cli.run.records import (
    DEFAULT_ALPHA,
    MEND_FIT,
    AnatomyRecord,
    ExportRecord,
    FitRecord,
    RegionAnatomy,
    RegionRow,
)
from skpd_cli.run.results import Results, current
from skpd_cli.run.tables import write_table
from skpd_cli.system.errors import DamagedError, InputError, RunError, some
from skpd_cli.system.parallel import side_by_side, single_blas_thread
from skpd_cli.system.progress import log


@dataclass(frozen=True, kw_only=True)
class ExportRequest:
    """The options of `skpd export`."""

    space: str | None
    template: Path | None
    alpha: float | None
    atlas: str | Path | None
    atlas_labels: Path | None
    terms: Sequence[int]
    specific: bool = False
    jobs: int = 1

    @property
    def level(self) -> float | None:
        return DEFAULT_ALPHA if self.specific and self.alpha is None else self.alpha

    def keeps(self, row: RegionRow) -> bool:
        p = row.p_specific if self.specific else row.p_fwe
        return self.level is None or (p is not None and p <= self.level)


@dataclass(frozen=True)
class Exported:
    record: ExportRecord
    report: Path
    verdict: str

    def to_json(self) -> dict[str, Any]:
        return self.record.to_json() | {"report": str(self.report)}


def export(
    out: Path | str = DEFAULT_FOLDER,
    *,
    space: str | None = None,
    template: Path | None = None,
    alpha: float | None = None,
    atlas: str | Path | None = None,
    atlas_labels: Path | None = None,
    terms: Sequence[int] = (),
    specific: bool = False,
    jobs: int = 1,
) -> dict[str, Any]:
    """Replace the run's export. Returns the content of `export.json`, and the report's path."""
    view = ExportRequest(
        space=space,
        template=template,
        alpha=alpha,
        atlas=atlas,
        atlas_labels=atlas_labels,
        terms=terms,
        specific=specific,
        jobs=jobs,
    )
    return run_export(RunFolder(out), view).to_json(Exported.to_json)


def run_export(run: RunFolder, view: ExportRequest) -> PerScore[Exported]:
    """Several scores also get an index page."""
    done = [_export(folder, view) for folder in scores_in(run).values() or [run]]
    return PerScore(done, update_summary(run, index=True))


def _export(run: RunFolder, view: ExportRequest) -> Exported:
    run.read(run.require_fit)
    with begin(run, "export") as transaction:
        record, results, failures = _stage(transaction, view)
        transaction.commit()
    if failures:
        raise RunError(f"{'; '.join(failures)}. The masks, the tables and the rest of the report are in {run.export}.")
    return Exported(record, run.report, verdict(results))


def _check(view: ExportRequest, cohort: Cohort, results: Results) -> None:
    rank = results.fit.rank
    if view.space not in (None, "mni", "input"):
        raise InputError(f"--space must be mni or input, not {view.space!r}.")
    if not cohort.record.spatial and (view.space == "mni" or view.template or view.atlas):
        raise InputError("A .npy stack has no place in MNI space. Drop --space mni, --template and --atlas.")
    if view.atlas_labels and not view.atlas:
        raise InputError("--atlas-labels needs its image. Add --atlas FILE.")
    if view.alpha is not None and not 0 < view.alpha <= 1:
        raise InputError(f"--alpha must be above 0 and at most 1, not {view.alpha}.")
    if view.level is not None and results.permutation is None:
        option = "--specific" if view.specific else "--alpha"
        raise InputError(f"{option} needs p-values, and this fit has none. Run `skpd permute` first.")
    if view.specific and not results.fit.tests_specificity:
        raise InputError(
            "--specific: this fit has no test of specificity. Drop the option, or fit the default linear model with "
            "`skpd fit --force` and test that."
        )
    if any(not 1 <= term <= rank for term in view.terms):
        raise InputError(
            f"--term {some(view.terms)}: the fit has {rank} term(s), counted from 1. Fit with a higher --rank for more."
        )


def _check_files(transaction: Transaction, view: ExportRequest, fit: FitRecord, writes: list[Path]) -> None:
    run = transaction.run
    images = [file for path in (view.template, view.atlas) if path for file in files_of(Path(path))]
    transaction.protect([*images, view.atlas_labels])
    transaction.check(writes + [run.anatomy, run.regions] * (view.atlas is not None), transaction.owned.export_files())
    transaction.owned.require_intact(run.cohort / EXCLUDED, MEND_COHORT)
    for path in [run.tuning] + [run.heldout] * (fit.cv > 0):
        transaction.owned.require_intact(path, MEND_FIT)
    if view.atlas is None:
        current(AnatomyRecord, run.anatomy, fit, strict=True)


def _stage(transaction: Transaction, view: ExportRequest) -> tuple[ExportRecord, Results, list[str]]:
    """The record, the results as it shows them, and the pictures that could not be drawn."""
    run, aside, alpha, template = transaction.run, transaction.aside, view.level, view.template
    cohort, fit = run.require_fit()
    results, recipe = Results.read(run, cohort, fit, strict=True), cohort.recipe
    _check(view, cohort, results)
    chosen = [row.region for row in results.rows if view.keeps(row)]
    terms = sorted(set(view.terms)) or list(range(1, fit.rank + 1)) * (fit.rank > 1)
    wanted = {
        "probability": fit.has_probability,
        "association": True,
        "overlap": cohort.record.lesions or cohort.record.min_overlap,
    }
    names = [name for name in MAPS if wanted[name]]
    _check_files(transaction, view, fit, export_files(run, chosen, terms, names, recipe.spatial, fit.has_effects))
    transaction.drop(transaction.owned.export_files())

    arrays = run.model_arrays(fit)
    model, labels = Model.from_arrays(arrays), arrays["labels"]
    background = None if not recipe.spatial else read_volume(Path(template)) if template else mni_template()
    if background is not None and not background[0].any():
        raise InputError(f"--template {template} is empty. Give an anatomical image.")
    if view.atlas is not None:
        atlas = load_atlas(view.atlas, view.atlas_labels and Path(view.atlas_labels))
        anatomy = _name_regions(fit, atlas, labels, recipe.target)
        results = replace(results, anatomy=anatomy)
        anatomy.write(aside.anatomy)
        results.write_table(aside.regions)

    if view.specific and results.permutation is not None and alpha is not None:
        results = replace(results, permutation=results.permutation.judged(alpha))

    notes = _doubts(view, cohort, results, background)
    labels = labels * np.isin(labels, chosen)
    kept = np.ones(labels.shape, bool) if alpha is None else labels > 0
    association = side_by_side(load_plotting, lambda: _association(cohort, fit, view.jobs, notes), view.jobs)[1]
    maps = Maps(
        labels=labels,
        coef=model.coef * kept,
        probability=arrays["probability"] * np.isin(arrays["owners"], chosen) if fit.has_probability else None,
        owners=arrays.get("owners", labels),
        association=association,
        overlap=cohort.summary.get("overlap") if wanted["overlap"] else None,
    )
    further = {name: values for name in MAPS if (values := getattr(maps, name)) is not None}
    on_template = background is not None and view.space != "input"
    space = background[1] if background and on_template else recipe.source
    placing = Placing(aside.export, recipe, space, "mni" if on_template and not template else "aligned")
    placed = placing.labels(labels)
    if lost := sorted(set(chosen) - set(np.unique(placed.T[placed.T > 0]).tolist())):
        notes.append(f"Regions {some(lost)} have no voxel on the exported grid. Use --space input.")
    for note in notes:
        log.warning(note)
    record = ExportRecord(
        fit=fit.fingerprint,
        space="mni" if on_template else "input",
        template=Path(template).name if template else None,
        atlas=None if results.anatomy is None else results.anatomy.atlas,
        alpha=alpha,
        specific=view.specific,
        terms=terms,
        maps=list(further),
        n_regions=len(chosen),
        n_dropped=fit.n_regions - len(chosen),
        columns=results.columns,
        regions=[row for row in results.rows if row.region in chosen],
        warnings=notes,
    )
    write_table(aside.export / "regions.tsv", record.columns, plain(record.regions))
    record.write(aside.export_record)
    images = {"coef": maps.coef, **further} | {f"term-{term:02d}_coef": model.term(term - 1) * kept for term in terms}
    _, failures = side_by_side(
        lambda: placing.write(placed, chosen, images),
        lambda: write_report(transaction, cohort, results, record, model, maps, arrays.get("region_means"), background),
        view.jobs,
    )
    return record, results, failures


def _association(cohort: Cohort, fit: FitRecord, jobs: int, notes: list[str]) -> np.ndarray | None:
    y, summary = cohort.response(fit.settings.family), cohort.summary
    try:
        with single_blas_thread():
            if cohort.store.cells_only:
                return t_map_of_cells(cohort.cells(fit.settings.cell), y, cohort.sample, jobs)
            images = cohort.images
            t = t_map(images, summary["mean"], y, cohort.sample, jobs, partial(read_once, images))
            return t * summary["support"]
    except DamagedError as error:
        notes.append(f"The voxel-wise association map is left out. {error}")
        return None


def _doubts(view: ExportRequest, cohort: Cohort, results: Results, mni: tuple[np.ndarray, Space] | None) -> list[str]:
    recipe, test, notes = cohort.recipe, results.permutation, []
    if mni is not None and not view.template:
        notes.append(mni_doubt(cohort.summary["support"], recipe.target, recipe.source, *mni))
    if view.level is not None and test is not None and 1 / (test.n_permutations + 1) > view.level:
        notes.append(
            f"{test.n_permutations} permutations are too few to reach p ≤ {view.level:g}. Raise `skpd permute --n`."
        )
    if results.anatomy is not None:
        notes.append(results.anatomy.doubt)
    return [note for note in notes if note]


def _name_regions(fit: FitRecord, atlas: Atlas, labels: np.ndarray, space: Space) -> AnatomyRecord:
    regions = []
    for region in fit.regions:
        shares = atlas.shares(labels == region.region, space)
        regions.append(RegionAnatomy(region=region.region, label=label_text(shares), shares=dict(shares)))
    return AnatomyRecord(fit=fit.fingerprint, atlas=atlas.name, doubt=atlas.side_doubt(), regions=regions)
