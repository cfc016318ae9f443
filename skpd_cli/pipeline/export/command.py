"""Write the regions on the template's grid; then the pictures and the report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.images.registration import is_mni
from skpd_cli.cohort.images.template import misplacement, mni_doubt, mni_template, read_volume
from skpd_cli.cohort.store.image_store import MEND_COHORT
from skpd_cli.cohort.store.stamps import files_of
from skpd_cli.domain.signals import Signals
from skpd_cli.kronecker.fitted import Model
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.pipeline.export.anatomy import name_regions, write_areas
from skpd_cli.pipeline.export.association import association_map
from skpd_cli.pipeline.export.placing import Placing
from skpd_cli.pipeline.export.report import Template, load_plotting, write_report
from skpd_cli.pipeline.scores import PerScore, scores_in, update_summary
from skpd_cli.report.answers import difference_sentence, leading_signals, signal_caption
from skpd_cli.report.atlas import load_atlas, shipped_atlas
from skpd_cli.report.maps import Maps
from skpd_cli.report.verdict import verdict
from skpd_cli.report.where import association_sentence, where
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.transaction import Transaction, begin
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.outputs import numbered
from skpd_cli.run.record import plain
from skpd_cli.run.records.derived import DEFAULT_ALPHA, AnatomyRecord, ExportRecord, RegionRow
from skpd_cli.run.records.fit import MEND_FIT
from skpd_cli.run.results import Results, current
from skpd_cli.run.tables import write_table
from skpd_cli.system.errors import InputError, RunError, log, some
from skpd_cli.system.parallel import side_by_side

_DRAWN_SIGNALS = 4


@dataclass(frozen=True, kw_only=True)
class ExportRequest:
    """The options of `skpd export`."""

    space: str | None = None
    template: Path | None = None
    alpha: float | None = None
    atlas: str | Path | None = None
    atlas_labels: Path | None = None
    terms: Sequence[int] = ()
    specific: bool = False
    jobs: int = 1

    @property
    def level(self) -> float | None:
        return DEFAULT_ALPHA if self.specific and self.alpha is None else self.alpha

    def keeps(self, row: RegionRow) -> bool:
        p = row.p_specific if self.specific else row.p_fwe
        return self.level is None or (p is not None and p <= self.level)

    def takes_for_mni(self, cohort: Cohort) -> bool:
        return cohort.recipe.spatial and (is_mni(cohort.record.space) or self.space == "mni")

    def grid(self, cohort: Cohort) -> str:
        if self.space == "input":
            return "input"
        if self.takes_for_mni(cohort):
            return "mni"
        return "template" if self.template else "input"

    def require_possible(self, cohort: Cohort, results: Results) -> None:
        rank = results.fit.rank
        if self.space not in (None, "mni", "input"):
            raise InputError(f"--space must be mni or input, not {self.space!r}.")
        if not cohort.recipe.spatial and (self.space == "mni" or self.template or self.atlas):
            raise InputError("A .npy stack has no place in MNI space. Drop --space mni, --template and --atlas.")
        if self.atlas and not self.takes_for_mni(cohort) and not (self.template and Path(self.atlas).exists()):
            raise InputError(
                f"--atlas: the images are in {cohort.record.space} space, where an MNI atlas gives wrong names. Give "
                "an atlas file and a --template of that space. If they are in MNI space, add --space mni."
            )
        if self.atlas_labels and not self.atlas:
            raise InputError("--atlas-labels needs its image. Add --atlas FILE.")
        if self.alpha is not None and not 0 < self.alpha <= 1:
            raise InputError(f"--alpha must be above 0 and at most 1, not {self.alpha}.")
        if self.level is not None and results.permutation is None:
            option = "--specific" if self.specific else "--alpha"
            raise InputError(f"{option} needs p-values, and this fit has none. Run `skpd permute` first.")
        if self.specific and not results.fit.tests_specificity:
            raise InputError(
                "--specific: this fit has no test of specificity. Drop the option, or fit the default linear model "
                "with `skpd fit --force` and test that."
            )
        if any(not 1 <= term <= rank for term in self.terms):
            raise InputError(
                f"--term {some(self.terms)}: the fit has {rank} term(s), counted from 1. Fit with a higher --rank for "
                "more."
            )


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
    exports = [_export(folder, request) for folder in scores_in(run).values() or [run]]
    return PerScore(exports, update_summary(run, index=True))


def _export(run: RunFolder, request: ExportRequest) -> Exported:
    run.read(run.require_fit)
    with begin(run, "export") as transaction:
        cohort, fit = run.require_fit()
        results = Results.read(run, cohort, fit, strict=True)
        request.require_possible(cohort, results)
        _make_room(transaction, request, cohort, results)
        arrays = run.model_arrays(fit)
        template = _read_template(request.template) if request.template or request.takes_for_mni(cohort) else None
        has_own_atlas = request.atlas is not None or results.anatomy is not None
        results = _with_names(transaction.aside, request, cohort, results, arrays)
        if request.specific and results.permutation is not None and request.level is not None:
            results = replace(results, permutation=edition_of(fit).judged(results.permutation, request.level))
        plan = _plan(request, cohort, results)
        if not has_own_atlas:  # the other columns keep the places that they have in the run folder's table
            plan = replace(plan, columns=sorted(plan.columns, key=lambda name: name == "label"))
        record, failures = _write(transaction, request, plan, cohort, results, arrays, template)
        transaction.commit()
    if failures:
        raise RunError(f"{'; '.join(failures)}. The masks, the tables and the rest of the report are in {run.export}.")
    places = [f"Region {row.region}: {text}" for row in record.regions if (text := where(results, row))]
    findings = [*places, *filter(None, [association_sentence(record.association, record.regions)])]
    findings += [difference_sentence(results.answers)] * (fit.by_level is not None)
    return Exported(record, run.report, verdict(results), findings, has_own_atlas)


def _plan(request: ExportRequest, cohort: Cohort, results: Results) -> ExportRecord:
    """The record as far as it is known before the work."""
    fit = results.fit
    rows = [row for row in results.rows if request.keeps(row)]
    all_terms = list(range(1, fit.rank + 1)) if fit.rank > 1 else []
    has_overlap = cohort.record.lesions or cohort.record.min_overlap
    wanted = {"probability": fit.has_probability, "association": True, "overlap": has_overlap}
    wanted["association_logp"] = results.permutation is not None and results.permutation.association is not None
    return ExportRecord(
        fit=fit.fingerprint,
        space=request.grid(cohort),
        template=Path(request.template).name if request.template else None,
        atlas=None if results.anatomy is None else results.anatomy.atlas,
        alpha=request.level,
        specific=request.specific,
        terms=sorted(set(request.terms)) or all_terms,
        maps=[name for name in wanted if wanted[name]],
        has_areas=bool(results.anatomy or request.atlas or request.takes_for_mni(cohort)),
        tables=results.answers.tables or None,
        n_regions=len(rows),
        n_dropped=fit.n_regions - len(rows),
        columns=results.columns,
        regions=rows,
        warnings=[],
    )


def _make_room(transaction: Transaction, request: ExportRequest, cohort: Cohort, results: Results) -> None:
    """Refuse if a file is in the way, or one that the report needs is damaged. The old export goes."""
    run = transaction.run
    images = [file for path in (request.template, request.atlas) if path for file in files_of(Path(path))]
    transaction.protect([*images, request.atlas_labels])
    plan = _plan(request, cohort, results)
    writes = run.export_files(plan, plan.labels, plan.terms, cohort.recipe.spatial)
    if request.atlas is not None:
        writes += [run.anatomy, run.regions]
    transaction.check(writes, transaction.owned.export_files())
    transaction.owned.require_intact(run.excluded, MEND_COHORT)
    transaction.owned.require_intact(run.tuning, MEND_FIT)
    if results.fit.cv:
        transaction.owned.require_intact(run.heldout, MEND_FIT)
    if request.atlas is None:
        current(AnatomyRecord, run.anatomy, results.fit, strict=True)
    transaction.drop(transaction.owned.export_files())


def _read_template(path: Path | None) -> Template:
    template = read_volume(Path(path)) if path else mni_template()
    if not template[0].any():
        raise InputError(f"--template {path} is empty. Give an anatomical image.")
    return template


def _with_names(
    aside: RunFolder, request: ExportRequest, cohort: Cohort, results: Results, arrays: dict[str, np.ndarray]
) -> Results:
    """An atlas that is asked for stays with the fit. The default names only this export's regions."""
    if request.atlas is not None:
        atlas = load_atlas(request.atlas, request.atlas_labels and Path(request.atlas_labels))
        anatomy = name_regions(results.fit, atlas, arrays, cohort.recipe.target)
        anatomy.write(aside.anatomy)
        results = replace(results, anatomy=anatomy)
        results.write_table(aside.regions)
    elif results.anatomy is None and request.takes_for_mni(cohort):
        results = replace(results, anatomy=name_regions(results.fit, shipped_atlas(), arrays, cohort.recipe.target))
    return results


def _write(
    transaction: Transaction,
    request: ExportRequest,
    plan: ExportRecord,
    cohort: Cohort,
    results: Results,
    arrays: dict[str, np.ndarray],
    template: Template | None,
) -> tuple[ExportRecord, list[str]]:
    """Returns the record, and the pictures that could not be drawn."""
    aside = transaction.aside
    notes = _doubts(request, cohort, results, template)
    jobs = request.jobs
    labels = arrays["labels"] * np.isin(arrays["labels"], plan.labels)
    means = arrays["region_means"][[label - 1 for label in plan.labels]] if "region_means" in arrays else None
    _, association = side_by_side(
        load_plotting, partial(association_map, cohort, results, labels, means, jobs, notes), jobs
    )
    model = Model.from_arrays(arrays)
    kept = np.ones(labels.shape, bool) if plan.alpha is None else labels > 0
    has_probability = results.fit.has_probability
    maps = Maps(
        labels=labels,
        coef=model.coef * kept,
        probability=arrays["probability"] * np.isin(arrays["owners"], plan.labels) if has_probability else None,
        owners=arrays.get("owners", labels),
        association=association.t,
        association_logp=association.logp,
        association_passed=association.passed,
        overlap=cohort.summary.get("overlap") if "overlap" in plan.maps else None,
        named=_footprints(results, arrays),
    )
    images = {
        aside.export_coef: maps.coef,
        aside.export_probability: maps.probability,
        aside.export_association: maps.association,
        aside.export_logp: maps.association_logp,
        aside.export_overlap: maps.overlap,
    } | {numbered(aside.term_coef, term): model.term(term - 1) * kept for term in plan.terms}

    if template is not None and plan.space != "input":
        placing = Placing(cohort.recipe, template[1], "aligned" if request.template else "mni")
    else:
        placing = Placing(cohort.recipe, cohort.recipe.source, "aligned")
    placed = placing.labels(labels)
    if lost := sorted(set(plan.labels) - set(np.unique(placed.T[placed.T > 0]).tolist())):
        notes.append(f"Regions {some(lost)} have no voxel on the exported grid. Use --space input.")
    for note in notes:
        log.warning(note)
    written = [name for name in plan.maps if getattr(maps, name) is not None]
    record = replace(plan, maps=written, association=association.summary, warnings=notes)
    if results.anatomy is not None:
        write_areas(aside.export_areas, results.anatomy, record.labels)
    write_table(aside.export_regions, record.columns, plain(record.regions))
    results.answers.write(aside.export_named, aside.export_differences)
    record.write(aside.export_record)
    placing.write(aside, placed, record.labels, images)
    shows_icbm = template is not None and not request.template
    all_means = arrays.get("region_means")
    failures = write_report(transaction, cohort, results, record, model, maps, all_means, template, shows_icbm, jobs)
    return record, failures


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
