"""Write the regions on the template's grid; then the pictures and the report."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.images.registration import is_mni
from skpd_cli.cohort.images.template import misplacement, mni_doubt, mni_template, read_volume
from skpd_cli.cohort.store.image_store import MEND_COHORT
from skpd_cli.cohort.store.stamps import files_of
from skpd_cli.domain.signals import Signals
from skpd_cli.kronecker.fitted import Model, WithBackground
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.pipeline.export.anatomy import chosen_atlas, name_regions, write_areas
from skpd_cli.pipeline.export.association import Association, association_map
from skpd_cli.pipeline.export.clusters import write_peaks
from skpd_cli.pipeline.export.placing import Placing
from skpd_cli.pipeline.export.report import Content, load_plotting, write_report
from skpd_cli.pipeline.export.request import ExportRequest
from skpd_cli.pipeline.painters import Template
from skpd_cli.pipeline.scores import InStudy, PerScore, in_study, scores_in, update_summary
from skpd_cli.report.answers import difference_sentence, leading_signals, signal_caption
from skpd_cli.report.atlas import Atlas
from skpd_cli.report.maps import Maps
from skpd_cli.report.subjects import Subjects
from skpd_cli.report.verdict import verdict
from skpd_cli.report.where import association_sentence, where
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.transaction import Transaction, begin
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.outputs import FIGURES, numbered
from skpd_cli.run.record import plain
from skpd_cli.run.records.derived import AnatomyRecord, ExportRecord
from skpd_cli.run.records.fit import MEND_FIT
from skpd_cli.run.results import Results, current
from skpd_cli.run.tables import write_table
from skpd_cli.system.errors import InputError, RunError, about_score, log, some
from skpd_cli.system.workers import side_by_side

_DRAWN_SIGNALS = 4


@dataclass(frozen=True)
class Exported:
    record: ExportRecord
    report: Path
    verdict: str
    findings: list[str]
    has_own_atlas: bool

    def to_json(self) -> dict[str, Any]:
        return self.record.to_json() | {"report": str(self.report)}


def export(out: Path | str = DEFAULT_FOLDER, **options: Any) -> dict[str, Any]:
    """Replace the run's export. Returns the content of `export.json`, and the report's path.

    The `options` are the fields of `ExportRequest`.
    """
    return run_export(RunFolder(out), ExportRequest(**options)).to_json(Exported.to_json)


def run_export(run: RunFolder, request: ExportRequest) -> PerScore[Exported]:
    """Several scores also get an index page."""
    several = scores_in(run)
    update_summary(run, quiet=True)
    exports = []
    for score, folder in several.items() or [("", run)]:
        with about_score(score):
            exports.append(_export(folder, request, in_study(folder, bool(several))))
    return PerScore(exports, update_summary(run, index=True))


def _export(run: RunFolder, request: ExportRequest, study: InStudy | None) -> Exported:
    run.read(run.require_fit)
    with begin(run, "export") as transaction:
        cohort, fit = run.require_fit()
        results = Results.read(run, cohort, fit, strict=True)
        request.require_possible(cohort, results)
        _require_sound(transaction, request, results)
        arrays = run.model_arrays(fit)
        template = _read_template(request.template) if request.template or request.takes_for_mni(cohort) else None
        has_own_atlas = request.atlas is not None or results.anatomy is not None
        atlas = chosen_atlas(request, cohort)
        results = _with_names(transaction.aside, request, cohort, results, arrays, atlas)
        if request.specific and results.permutation is not None and request.level is not None:
            results = replace(results, permutation=edition_of(fit).judged(results.permutation, request.level))
        plan = _plan(request, cohort, results, arrays)
        if not has_own_atlas:  # the other columns keep the places that they have in the run folder's table
            plan = replace(plan, columns=sorted(plan.columns, key=lambda name: name == "label"))
        _make_room(transaction, request, cohort, plan)
        content = _write_maps(transaction.aside, request, plan, cohort, results, arrays, template, atlas)
        record, failures = write_report(transaction, replace(content, study=study), request.jobs)
        record.write(transaction.aside.export_record)
        transaction.commit()
    if failures:
        raise RunError(f"{'; '.join(failures)}. The masks, the tables and the rest of the report are in {run.export}.")
    places = [f"Region {row.region}: {text}" for row in record.regions if (text := where(results, row))]
    findings = [*places, *filter(None, [association_sentence(record, cohort.record)])]
    findings += [difference_sentence(results.answers)] * (fit.by_level is not None)
    return Exported(record, run.report, verdict(results, record.association), findings, has_own_atlas)


def _plan(request: ExportRequest, cohort: Cohort, results: Results, arrays: dict[str, np.ndarray]) -> ExportRecord:
    """The record as far as it is known before the work."""
    fit = results.fit
    rows = [row for row in results.rows if request.keeps(row)]
    all_terms = list(range(1, fit.rank + 1)) if fit.rank > 1 else []
    null = None if results.permutation is None else results.permutation.association
    has_clusters = null is not None and null.null_mass is not None
    wanted = {
        "probability": fit.has_probability,
        "association": True,
        "overlap": cohort.record.lesions or cohort.record.min_overlap,
        "association_logp": null is not None,
        "association_cluster_logp": has_clusters,
        "background": "both_share" in arrays,
    }
    return ExportRecord(
        fit=fit.fingerprint,
        space=request.grid(cohort),
        template=Path(request.template).name if request.template else None,
        atlas=None if results.anatomy is None else results.anatomy.atlas,
        alpha=request.level,
        specific=request.specific,
        terms=sorted(set(request.terms)) or all_terms,
        maps=[name for name in wanted if wanted[name]],
        has_areas=results.anatomy is not None,
        tables=[*results.answers.tables, "cohort", *["clusters"] * has_clusters],
        figures=list(FIGURES.values()),
        surface=cohort.record.surface,
        n_regions=len(rows),
        n_dropped=fit.n_regions - len(rows),
        columns=results.columns,
        regions=rows,
        warnings=[],
    )


def _require_sound(transaction: Transaction, request: ExportRequest, results: Results) -> None:
    """The files that the report needs."""
    run = transaction.run
    transaction.owned.require_intact(run.excluded, MEND_COHORT)
    transaction.owned.require_intact(run.tuning, MEND_FIT)
    if results.fit.cv:
        transaction.owned.require_intact(run.heldout, MEND_FIT)
    if request.atlas is None:
        current(AnatomyRecord, run.anatomy, results.fit, strict=True)


def _make_room(transaction: Transaction, request: ExportRequest, cohort: Cohort, plan: ExportRecord) -> None:
    """Refuse if a file is in the way. The old export goes."""
    run = transaction.run
    images = [file for path in (request.template, request.atlas) if path for file in files_of(Path(path))]
    transaction.protect([*images, request.atlas_labels])
    writes = run.export_files(plan, plan.labels, plan.terms, cohort.record.is_array)
    if request.atlas is not None:
        writes += [run.anatomy, run.regions]
    transaction.check(writes, transaction.owned.export_files())
    transaction.drop(transaction.owned.export_files())


def _read_template(path: Path | None) -> Template:
    template = read_volume(Path(path)) if path else mni_template()
    if not template[0].any():
        raise InputError(f"--template {path} is empty. Give an anatomical image.")
    return template


def _with_names(
    aside: RunFolder,
    request: ExportRequest,
    cohort: Cohort,
    results: Results,
    arrays: dict[str, np.ndarray],
    atlas: Atlas | None,
) -> Results:
    """An atlas that is asked for stays with the fit. The default names only this export's regions."""
    if atlas is None or (request.atlas is None and results.anatomy is not None):
        return results
    anatomy = name_regions(results.fit, atlas, arrays, cohort.recipe.target)
    results = replace(results, anatomy=anatomy)
    if request.atlas is not None:
        anatomy.write(aside.anatomy)
        results.write_table(aside.regions)
    return results


def _write_maps(
    aside: RunFolder,
    request: ExportRequest,
    plan: ExportRecord,
    cohort: Cohort,
    results: Results,
    arrays: dict[str, np.ndarray],
    template: Template | None,
    atlas: Atlas | None,
) -> Content:
    """And the tables. What is returned is for the report."""
    model = Model.from_arrays(arrays)
    placing = _placing(request, plan, cohort, template)

    def write_images() -> tuple[Maps, Association, list[int]]:
        labels = arrays["labels"] * np.isin(arrays["labels"], plan.labels)
        means = arrays["region_means"][[label - 1 for label in plan.labels]] if "region_means" in arrays else None
        association = association_map(cohort, results, labels, means, atlas, request.jobs)
        kept = np.ones(labels.shape, bool) if plan.alpha is None else labels > 0
        maps = replace(_maps(plan, cohort, results, arrays, labels, model, association), coef=model.coef * kept)
        images = {aside.export / f"{name}.nii.gz": getattr(maps, name) for name in ("coef", *plan.maps)}
        images |= {numbered(aside.term_coef, term): model.term(term - 1) * kept for term in plan.terms}
        lost = placing.write(aside, labels, plan.labels, images, request.jobs)
        return maps, association, lost

    maps, association, lost = side_by_side(load_plotting, write_images, request.jobs)[1]
    notes = [*_doubts(request, cohort, results, template), *association.notes]
    if lost:
        notes.append(f"Regions {some(lost)} have no voxel on the exported grid. Use --space input.")
    for note in notes:
        log.warning(note)
    written = [name for name in plan.maps if getattr(maps, name) is not None]
    tables = [name for name in plan.tables or () if name != "clusters" or association.peaks is not None]
    record = replace(plan, maps=written, tables=tables, association=association.summary, warnings=notes)
    subjects = Subjects.of(cohort, results)
    if results.anatomy is not None:
        write_areas(aside.export_areas, results.anatomy, record.labels)
    if association.peaks is not None:
        write_peaks(aside.export_clusters, association.peaks, cohort.record.surface is not None)
    write_table(aside.export_regions, record.columns, plain(record.regions))
    write_table(aside.export_cohort, subjects.columns, subjects.rows)
    results.answers.write(aside.export_named, aside.export_differences)
    return Content(
        cohort=cohort,
        results=results,
        export=record,
        model=model,
        maps=maps,
        means=arrays.get("region_means"),
        peaks=association.peaks or [],
        peak_atlas=atlas.name if atlas else None,
        subjects=subjects,
        template=template,
        in_mni=request.takes_for_mni(cohort),
    )


def _placing(request: ExportRequest, plan: ExportRecord, cohort: Cohort, template: Template | None) -> Placing:
    if template is not None and plan.space != "input":
        return Placing(cohort.recipe, template[1], "aligned" if request.template else "mni")
    return Placing(cohort.recipe, cohort.recipe.source, "aligned")


def _maps(
    plan: ExportRecord,
    cohort: Cohort,
    results: Results,
    arrays: dict[str, np.ndarray],
    labels: np.ndarray,
    model: Model,
    association: Association,
) -> Maps:
    both = WithBackground.from_arrays(arrays) if "background" in plan.maps else None
    return Maps(
        labels=labels,
        coef=model.coef,
        probability=arrays["probability"] * np.isin(arrays["owners"], plan.labels)
        if "probability" in plan.maps
        else None,
        owners=arrays.get("owners", labels),
        association=association.t,
        association_logp=association.logp,
        association_cluster_logp=association.cluster_logp,
        association_shown=association.shown,
        background=None if both is None else both.coef - (both.share or 0) * model.coef,
        overlap=cohort.summary.get("overlap") if "overlap" in plan.maps else None,
        named=_footprints(results, arrays),
    )


def _footprints(results: Results, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    signals = Signals.from_arrays(arrays)
    if signals is None:
        return {}
    shown = [row for row in leading_signals(results.answers, _DRAWN_SIGNALS) if row.effect is not None]
    return {
        signal_caption(row): signals.footprint(signals.names.index(row.name)).reshape(arrays["labels"].shape)
        for row in shown[: 2 * _DRAWN_SIGNALS]
    }


def _unlike_template(cohort: Cohort, template: Template) -> str | None:
    recipe = cohort.recipe
    doubt = mni_doubt(cohort.summary["support"], recipe.target, recipe.source, *template)
    if doubt or cohort.record.lesions or cohort.record.masked:
        return doubt
    return misplacement(cohort.summary["mean"], recipe.target, *template)


def _doubts(request: ExportRequest, cohort: Cohort, results: Results, template: Template | None) -> list[str]:
    test = results.permutation
    notes = []
    if template is not None and not request.template:
        notes.append(_unlike_template(cohort, template))
    if not is_mni(cohort.record.space):
        consequence = "The coordinates are not MNI coordinates."
        if request.takes_for_mni(cohort):
            consequence = "They are taken for MNI only because of `skpd export --space mni`."
        notes.append(f"The images are in {cohort.record.space} space. {consequence}")
    if request.level is not None and test is not None and 1 / (test.n_permutations + 1) > request.level:
        notes.append(
            f"{test.n_permutations} permutations are too few to reach p ≤ {request.level:g}. Raise `skpd permute --n`."
        )
    if results.anatomy is not None:
        notes.append(results.anatomy.doubt)
    return [note for note in notes if note]
