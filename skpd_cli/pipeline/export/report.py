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
from skpd_cli.cohort.quality import FLAG_TEXT
from skpd_cli.model.fitted import Model
from skpd_cli.report.maps import Maps
from skpd_cli.report.methods import methods
from skpd_cli.report.page import render
from skpd_cli.report.verdict import verdict
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.transaction import Transaction
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.records import ExportRecord, FitRecord, PermutationRecord
from skpd_cli.run.results import Results
from skpd_cli.run.tables import read_table
from skpd_cli.system.files import write_bytes, write_text
from skpd_cli.system.progress import log

Template = tuple[np.ndarray, Space]
_SHOWN_ARGUMENTS = 40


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
) -> list[str]:
    """A picture that fails is named in the report and in what is returned; the others are still drawn."""
    log.info("Drawing the pictures.")
    run, fit, permutation = transaction.run, results.fit, results.permutation
    pictures, failures = {}, []
    with warnings.catch_warnings(action="ignore"):
        try:
            drawings = _maps(cohort, fit, export, maps, template) | _charts(run, fit, permutation, model, export.terms)
            if means is not None and export.regions:
                drawings["effects"] = partial(_effects, cohort, fit, export, means)
        except Exception as error:
            drawings, failures = {}, [f"The plotting libraries did not load: {error}"]
        for name, draw in drawings.items():
            try:
                if (picture := draw()) is not None:
                    pictures[name] = picture
            except Exception as error:
                failures.append(f"The picture '{name}' could not be drawn: {error}")
    files = transaction.aside.export_files(export, export.labels, export.terms, cohort.record.spatial)
    for path in files:
        if path.suffix == ".png" and path.stem in pictures:
            write_bytes(path, pictures[path.stem])
    text, references = methods(cohort.record, results, export)
    page = render(
        "report.html",
        cohort=cohort.record,
        fit=fit,
        export=export,
        regions=export.regions,
        verdict=verdict(results),
        permutation=permutation,
        redetection=results.redetection,
        viewer=pictures.pop("viewer", None),
        pictures=pictures,
        warnings=[*export.warnings, *cohort.record.notes, *fit.warnings, *failures],
        flags={FLAG_TEXT.get(kind, kind): who for kind, who in cohort.record.flags.items()},
        excluded=read_table(run.excluded),
        methods=text,
        references=references,
        command=_short_command(fit.command),
    )
    write_text(transaction.aside.report, page)
    return failures


def _maps(
    cohort: Cohort,
    fit: FitRecord,
    export: ExportRecord,
    maps: Maps,
    template: Template | None,
) -> dict[str, Callable[[], Any]]:
    regions, space = export.regions, cohort.recipe.target
    empty_text = export.none_kept if export.n_dropped else "No region found"
    drawings: dict[str, Callable[[], Any]]
    if template is None:
        from skpd_cli.report import arrays

        peak = fit.regions[regions[0].region - 1].peak_voxel if regions else None
        drawings = {"overlay": lambda: arrays.overlay(maps, regions, peak, empty_text)}
        return drawings | {
            "association": lambda: arrays.association(maps, regions, peak),
            "overlap": lambda: arrays.overlap(maps, regions, peak),
        }
    from skpd_cli.report.brain import BrainPictures
    from skpd_cli.report.viewer import viewer

    brain = cache(lambda: BrainPictures(maps, regions, space, *template))
    drawings = {
        "overlay": lambda: brain().overlay("The regions lie outside the template" if regions else empty_text),
        "association": lambda: brain().association(),
        "overlap": lambda: brain().overlap(cohort.record.min_overlap or 1),
        "registration": lambda: brain().registration(cohort.summary["mean"]),
    }
    if regions:
        drawings["glass"] = lambda: brain().glass() if brain().found else None
        drawings["viewer"] = lambda: viewer(brain()) if brain().found else None
    return drawings


def _charts(
    run: RunFolder, fit: FitRecord, permutation: PermutationRecord | None, model: Model, terms: list[int]
) -> dict[str, Callable[[], Any]]:
    from skpd_cli.report import arrays, charts

    drawings: dict[str, Callable[[], Any]] = {}
    if fit.cv:
        drawings["heldout"] = lambda: charts.heldout(read_table(run.heldout), fit.classes)
    if steps := read_table(run.tuning):
        drawings["tuning"] = lambda: charts.tuning(steps, fit.settings)
    if permutation is not None:
        drawings["null"] = lambda: charts.null_distribution(permutation)
    for term in terms:
        grid = next(k for k, own in enumerate(model.factors) if len(own.b) >= term)
        title = f"Dictionary of term {term}" + f", grid {grid}" * (len(model.factors) > 1)
        drawings[f"term-{term:02d}_dictionary"] = partial(arrays.dictionary, model.factors[grid].b[term - 1], title)
    return drawings


def _effects(cohort: Cohort, fit: FitRecord, export: ExportRecord, means: np.ndarray) -> bytes:
    from skpd_cli.report import charts

    return charts.effects(export.regions, means, cohort.response(fit.settings.family), cohort.sample, fit)


def _short_command(words: list[str]) -> str:
    """Without the thousands of paths that a glob expands to."""
    if len(words) <= _SHOWN_ARGUMENTS:
        return shlex.join(words)
    shown, values = [], 0
    for word in words:
        values = 0 if word.startswith("-") else values + 1
        if values <= 3:
            shown.append(shlex.quote(word) if values < 3 else "…")
    return " ".join(shown)
