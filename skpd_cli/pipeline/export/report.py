"""The pictures and the report of an export."""

import shlex
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np

from skpd_cli.cohort.images.space import Space
from skpd_cli.cohort.images.template import template_notice
from skpd_cli.cohort.quality import FLAG_TEXT
from skpd_cli.kronecker.fitted import Model
from skpd_cli.pipeline.editions import edition_of
from skpd_cli.pipeline.export.charts import Drawings, chart_drawings
from skpd_cli.report.answers import difference_sentence, leading_signals, power_sentence
from skpd_cli.report.maps import Maps
from skpd_cli.report.methods import methods
from skpd_cli.report.page import render
from skpd_cli.report.verdict import verdict
from skpd_cli.report.where import association_sentence, where
from skpd_cli.report.working import covariate_sentences, scale_name
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.transaction import Transaction
from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.records.derived import ExportRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.results import Results
from skpd_cli.run.tables import read_table
from skpd_cli.system.errors import log
from skpd_cli.system.files import write_bytes, write_text
from skpd_cli.system.workers import call_each

Template = tuple[np.ndarray, Space]
_FAINT_GREY = 0.2
_MOST_DRAWERS = 4  # the slowest picture takes a quarter of the time
_SHOWN_SIGNALS = 12
_SHOWN_ARGUMENTS = 40
_SHOWN_VALUES = 2  # of each option, in a command with more arguments


def load_plotting() -> None:
    """Ahead of time, since it takes as long as a pass over the images. `write_report` tells of a failure."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        import_module("skpd_cli.report.brain")


def write_report(
    transaction: Transaction,
    cohort: Cohort,
    results: Results,
    export: ExportRecord,
    model: Model,
    maps: Maps,
    means: np.ndarray | None,
    template: Template | None,
    shows_icbm: bool,
    jobs: int,
) -> list[str]:
    """A picture that fails is named in the report and in what is returned; the others are still drawn."""
    log.info("Drawing the pictures.")
    run = transaction.run
    fit = results.fit
    pictures = {}
    failures = []
    with warnings.catch_warnings(action="ignore"):
        try:
            drawings = _maps(cohort, fit, export, maps, template)
            drawings |= chart_drawings(run, cohort, results, export, model, means)
        except Exception as error:
            drawings = {}
            failures.append(f"The plotting libraries did not load: {error}")
        attempts = call_each([partial(_attempt, draw) for draw in drawings.values()], min(jobs, _MOST_DRAWERS))
    for name, (picture, failure) in zip(drawings, attempts, strict=True):
        if failure is not None:
            failures.append(f"The picture '{name}' could not be drawn: {failure}")
        if picture is not None:
            pictures[name] = picture
    for path in transaction.aside.export_files(export, export.labels, export.terms, cohort.record.spatial):
        if path.suffix == ".png" and path.stem in pictures:
            write_bytes(path, pictures[path.stem])
    if results.power is not None and transaction.owned.is_intact(run.power_plot):
        pictures["power"] = run.power_plot.read_bytes()
    wording = edition_of(fit).wording
    text, references = methods(cohort.record, results, export, wording)
    page = render(
        "report.html",
        cohort=cohort.record,
        fit=fit,
        export=export,
        regions=export.regions,
        coordinates=_coordinates(cohort.record),
        verdict=verdict(results),
        where={row.region: where(results, row) for row in export.regions},
        association=association_sentence(export.association, export.regions),
        working_model=" ".join([*wording.scale(), *covariate_sentences(fit)]),
        scale=scale_name(fit),
        permutation=results.permutation,
        answers=results.answers,
        leading_signals=leading_signals(results.answers, _SHOWN_SIGNALS),
        difference_sentence=difference_sentence(results.answers),
        power=results.power,
        power_sentence=power_sentence(results.power),
        redetection=results.redetection,
        viewer=pictures.pop("viewer", None),
        pictures=pictures,
        warnings=[*export.warnings, *cohort.record.notes, *(cohort.record.study_notes or ()), *fit.warnings, *failures],
        flags={FLAG_TEXT.get(kind, kind): who for kind, who in cohort.record.flags.items()},
        excluded=read_table(run.excluded),
        methods=text,
        references=references,
        template_notice=template_notice() if shows_icbm else None,
        command=_short_command(fit.command),
    )
    write_text(transaction.aside.report, page)
    return failures


def _attempt(draw: Callable[[], Any]) -> tuple[Any, str | None]:
    """The picture, or why there is none."""
    try:
        return draw(), None
    except Exception as error:
        return None, str(error)


def _maps(cohort: Cohort, fit: FitRecord, export: ExportRecord, maps: Maps, template: Template | None) -> Drawings:
    regions = export.regions
    empty_text = export.none_kept if export.n_dropped else "No region found"
    summary = cohort.summary
    has_gaps = cohort.record.coverage is not None
    if not cohort.record.spatial:
        from skpd_cli.report import arrays

        peak = fit.regions[regions[0].region - 1].peak_voxel if regions else None
        return {
            "overlay": lambda: arrays.overlay(maps, regions, peak, empty_text),
            "association": lambda: arrays.association(maps, regions, peak),
            "overlap": lambda: arrays.overlap(maps, regions, peak),
            "coverage": lambda: arrays.coverage(summary["lacking"]) if has_gaps else None,
        }
    from skpd_cli.report.brain import BrainPictures
    from skpd_cli.report.viewer import viewer

    anatomy = template or _own_anatomy(cohort)
    brain = cache(lambda: BrainPictures(maps, regions, cohort.recipe.target, *anatomy))
    return {
        "overlay": lambda: brain().overlay("The regions lie outside the template" if regions else empty_text),
        "association": lambda: brain().two_maps(),
        "named": lambda: brain().named(maps.named) if maps.named else None,
        "overlap": lambda: brain().overlap(cohort.record.min_overlap or 1),
        "coverage": lambda: brain().coverage(summary["lacking"], summary["covered"]) if has_gaps else None,
        "registration": lambda: brain().registration(summary["mean"]) if template else None,
        "viewer": lambda: viewer(brain()) if regions and brain().found else None,
    }


def _own_anatomy(cohort: Cohort) -> Template:
    """In place of a template: the mean image, and in a faint grey all that varies."""
    mean = np.abs(cohort.summary["mean"])
    return (mean / (mean.max() or 1) + _FAINT_GREY * cohort.summary["support"]).astype(np.float32), cohort.recipe.target


def _coordinates(record: CohortRecord) -> str:
    if not record.spatial:
        return "array indices"
    space = "" if record.space is None else f" of {record.space} space"
    return f"millimetres{space}; negative x is the left hemisphere"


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
