"""The pictures and the report of an export."""

import shlex
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from itertools import groupby, islice
from typing import Any

import numpy as np

from skpd_cli.cohort.images.template import template_notice
from skpd_cli.cohort.quality import FLAG_TEXT
from skpd_cli.kronecker.fitted import Model
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.pipeline.export.charts import Drawings, chart_drawings
from skpd_cli.pipeline.painters import Template, painter_for
from skpd_cli.pipeline.scores import InStudy
from skpd_cli.report.answers import difference_sentence, leading_signals, power_sentence
from skpd_cli.report.findings import accuracy_sentence, adjustment, finding
from skpd_cli.report.maps import Maps
from skpd_cli.report.methods import methods
from skpd_cli.report.methods_images import coordinates
from skpd_cli.report.page import render
from skpd_cli.report.subjects import Subjects
from skpd_cli.report.verdict import study_verdict
from skpd_cli.report.where import area_name, association_sentence, where
from skpd_cli.report.working import covariate_sentences, scale_name
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.transaction import Transaction
from skpd_cli.run.outputs import FIGURES
from skpd_cli.run.records.derived import ExportRecord, PeakRow
from skpd_cli.run.results import Results
from skpd_cli.run.tables import read_table
from skpd_cli.system.errors import log
from skpd_cli.system.files import write_bytes, write_text
from skpd_cli.system.workers import call_each

_MOST_DRAWERS = 4  # the slowest picture takes a quarter of the time
_SHOWN_SIGNALS = 12
_SHOWN_PEAKS = 40
_SHOWN_OF_A_CLUSTER = 10
_SHOWN_ARGUMENTS = 40
_SHOWN_VALUES = 2  # of each option, in a command with more arguments


@dataclass(frozen=True, kw_only=True)
class Content:
    cohort: Cohort
    results: Results
    export: ExportRecord
    model: Model
    maps: Maps
    means: np.ndarray | None  # (regions, n)
    peaks: list[PeakRow]
    peak_atlas: str | None
    subjects: Subjects
    template: Template | None
    in_mni: bool
    study: InStudy | None = None  # if this is one of several scores


def load_plotting() -> None:
    """Ahead of time, since it takes as long as a pass over the images. `write_report` tells of a failure."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        import_module("skpd_cli.report.pictures")


def write_report(transaction: Transaction, content: Content, jobs: int) -> tuple[ExportRecord, list[str]]:
    """The finished record, and the pictures that failed. The report names those too; the others are still drawn."""
    log.info("Drawing the pictures.")
    run = transaction.run
    aside = transaction.aside
    export = content.export
    with warnings.catch_warnings(action="ignore"):
        try:
            drawings = _map_drawings(content)
            drawings |= chart_drawings(run, content.cohort, content.results, export, content.model, content.means)
            failures = []
        except Exception as error:
            drawings = {}
            failures = [f"The plotting libraries did not load: {error}"]
        calls = [partial(_attempt, draw) for draw in drawings.values()]
        attempts = dict(zip(drawings, call_each(calls, min(jobs, _MOST_DRAWERS)), strict=True))
    failures += [f"The picture '{name}' could not be drawn: {why}" for name, (*_, why) in attempts.items() if why]
    pictures = {name: small for name, (_, small, _) in attempts.items() if small is not None}
    for path in aside.export_files(replace(export, figures=None), export.labels, export.terms, False):
        if path.suffix == ".png" and path.stem in pictures:
            write_bytes(path, pictures[path.stem])
    for name in FIGURES.keys() & pictures.keys():
        write_bytes(aside.figure(FIGURES[name]), attempts[name][0])
    export = replace(export, figures=[FIGURES[name] for name in FIGURES if name in pictures])
    if content.results.power is not None and transaction.owned.is_intact(run.power_plot):
        pictures["power"] = run.power_plot.read_bytes()
    write_text(aside.report, _page(replace(content, export=export), pictures, failures, read_table(run.excluded)))
    return export, failures


def _page(content: Content, pictures: dict[str, Any], failures: list[str], excluded: list[dict[str, str]]) -> str:
    results = content.results
    export = content.export
    record = content.cohort.record
    fit = results.fit
    test = results.permutation
    wording = edition_of(fit).wording
    of_fit = [note.removesuffix(" Test them.") for note in fit.warnings]  # as earlier releases stored it
    notes = [*export.warnings, *record.notes, *(record.study_notes or ()), *of_fit, *failures]
    study = content.study
    rare_groups = test is not None and content.cohort.design(test.within).has_rare_groups
    described = methods(record, results, export, wording, rare_groups, study.n_scores if study else None)
    return render(
        "report.html",
        cohort=record,
        fit=fit,
        export=export,
        regions=export.regions,
        study=study,
        coordinates=coordinates(record, content.in_mni),
        verdict=study_verdict(results, study.p_study if study else None, export.association),
        findings=[finding(results, row) for row in export.regions],
        adjustment=adjustment(fit),
        accuracy_sentence=accuracy_sentence(fit),
        where={row.region: where(results, row) for row in export.regions},
        association=association_sentence(export, record),
        peaks=_leading(content.peaks),
        n_peaks=len(content.peaks),
        peak_atlas=content.peak_atlas,
        subjects=content.subjects,
        working_model=" ".join([*wording.scale(), *covariate_sentences(fit)]),
        scale=scale_name(fit),
        permutation=test,
        answers=results.answers,
        leading_signals=leading_signals(results.answers, _SHOWN_SIGNALS),
        difference_sentence=difference_sentence(results.answers),
        power=results.power,
        power_sentence=power_sentence(results.power),
        redetection=results.redetection,
        viewer=pictures.pop("viewer", None),
        pictures=pictures,
        warnings=[f"{fit.outcome}: {note}" for note in notes] if study else notes,
        flags={FLAG_TEXT.get(kind, kind): who for kind, who in record.flags.items()},
        excluded=excluded,
        methods=described,
        template_notice=template_notice() if content.template and not export.template else None,
        command=_short_command(fit.command),
    )


def _leading(peaks: list[PeakRow]) -> list[PeakRow]:
    clusters = groupby(peaks, lambda row: row.cluster)
    return [row for _, rows in clusters for row in islice(rows, _SHOWN_OF_A_CLUSTER)][:_SHOWN_PEAKS]


def _attempt(draw: Callable[[], Any]) -> tuple[Any, Any, str | None]:
    """The picture as it was drawn and as the page shows it, or why there is none."""
    from skpd_cli.report import canvas

    try:
        picture = draw()
        return picture, canvas.for_screen(picture) if isinstance(picture, bytes) else picture, None
    except Exception as error:
        return None, None, str(error) or type(error).__name__


def _map_drawings(content: Content) -> Drawings:
    from skpd_cli.report import arrays
    from skpd_cli.report.brain import BrainPainter
    from skpd_cli.report.pictures import MapPictures
    from skpd_cli.report.viewer import viewer

    cohort = content.cohort
    export = content.export
    maps = content.maps
    regions = export.regions
    empty_text = export.none_kept if export.n_dropped else "No region found"
    summary = cohort.summary
    has_gaps = cohort.record.coverage is not None
    shown = (
        "Uncorrected, at p < 0.001" if export.association is None else f"Corrected, at p ≤ {export.association.alpha:g}"
    )
    if maps.association_shown is not None and not maps.association_shown.any():
        shown += ": nothing passes"
    painter = painter_for(cohort, content.template, content.in_mni, maps.labels)
    if painter is None:
        peak = content.results.fit.regions[regions[0].region - 1].peak_voxel if regions else None
        return {
            "overlay": lambda: arrays.overlay(maps, regions, peak, empty_text),
            "association": lambda: arrays.association(maps, regions, peak, shown),
            "overlap": lambda: arrays.overlap(maps, regions, peak),
            "coverage": lambda: arrays.coverage(summary["lacking"]) if has_gaps else None,
        }
    pictures = MapPictures(painter, maps, regions, content.peaks)
    drawings: Drawings = {
        "association": partial(pictures.association, shown),
        "overlay": partial(pictures.overlay, empty_text),
        "named": pictures.named,
        "overlap": partial(pictures.overlap, cohort.record.min_overlap or 1),
        "glass": pictures.glass,
        "background": pictures.background,
        "coverage": lambda: pictures.coverage(summary["lacking"], summary["covered"]) if has_gaps else None,
        "registration": lambda: pictures.registration(summary["mean"]) if content.template else None,
    }
    if isinstance(painter, BrainPainter):
        names = {row.region: area_name(content.results, row.region) for row in regions}
        # First, so that the other pictures are drawn beside it.
        drawings = {"viewer": partial(viewer, painter, maps, regions, names, _leading(content.peaks))} | drawings
    return drawings


def _short_command(words: list[str]) -> str:
    """Without the thousands of paths that a glob expands to."""
    if len(words) <= _SHOWN_ARGUMENTS:
        return shlex.join(words)
    shown = []
    n_values = 0
    for word in words:
        n_values = 0 if word.startswith("-") else n_values + 1
        if n_values <= _SHOWN_VALUES + 1:
            shown.append(shlex.quote(word) if n_values <= _SHOWN_VALUES else "…")
    return " ".join(shown)
