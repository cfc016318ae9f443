"""`--named` and `--by` in a fit: what identifies them, the signals' values, and what is kept of the answers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skpd_cli.domain.cells import Cells
from skpd_cli.domain.signals import Signals
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.differences import Difference
from skpd_cli.inference.named import Named, NamedSignal
from skpd_cli.pipeline.named.sources import source_names, sources_key
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.records.fit import Questions
from skpd_cli.system.errors import InputError, log, plural, some
from skpd_cli.system.files import fingerprint
from skpd_cli.system.parallel import thread_map

_SUBJECTS_AT_ONCE = 64
_UNDAMAGED = 1e-6  # a smaller value is rounding

Arrays = dict[str, np.ndarray]


def questions_of(cohort: Cohort, sources: Sequence[str], by: str | None) -> Questions | None:
    if not sources and not by:
        return None
    levels = cohort.by(by) if by else None
    by_key = None if levels is None else fingerprint(list(levels.names), levels.codes.tolist())
    return Questions(source_names(sources) or None, sources_key(sources), by, by_key)


def measure_named(cohort: Cohort, cells: Cells, signals: Signals | None, jobs: int) -> Named:
    if signals is None:
        return Named()
    values = _from_cells(cells, signals) if cohort.store.cells_only else _from_images(cohort, signals, jobs)
    named = Named(signals.names, values)
    flat = sorted(set(range(len(values))) - set(named.varying(cohort.sample).tolist()))
    if len(flat) == len(values):
        raise InputError(
            f"--named: the subjects do not differ in {some(signals.names)}, beyond any covariates. Name a place that "
            "the images cover."
        )
    if flat:
        log.info("The subjects do not differ in %s: n/a in named.tsv.", some((signals.names[k] for k in flat), 4))
    return named


def described(cohort: Cohort, analysis: Analysis, signals: Signals | None) -> tuple[list[NamedSignal] | None, Arrays]:
    """For `fit.json` and for `model.npz`."""
    if signals is None:
        return None, {}
    values = analysis.named.values
    design = cohort.sample.design
    subjects = design.units if design.paired else np.arange(design.n)
    records = []
    for signal, kind, own in zip(analysis.findings.named, signals.kinds, values, strict=True):
        affected = len(np.unique(subjects[np.abs(own) > _UNDAMAGED])) if cohort.record.lesions else None
        records.append(replace(signal, kind=kind, n_affected=affected))
    return records, signals.to_arrays() | {"named_values": values}


def answer_by(
    cohort: Cohort, analysis: Analysis, means: np.ndarray, by: str | None
) -> tuple[list[Difference] | None, Arrays]:
    """For `fit.json` and for `model.npz`."""
    if not by:
        return None, {}
    levels = cohort.by(by)
    if missing := np.count_nonzero(levels.codes < 0):
        log.info("'%s' is missing for %s. They are in the fit, and in no level.", by, plural(int(missing), "image"))
    comparison = analysis.compare(levels, means)
    return comparison.differences, {"difference_scores": comparison.scores}


def _from_images(cohort: Cohort, signals: Signals, jobs: int) -> np.ndarray:
    images = cohort.images
    parts = np.array_split(np.arange(cohort.n), 1 + cohort.n // _SUBJECTS_AT_ONCE)
    signals.measure(images[0])  # sets it up, before the threads start
    values = thread_map(lambda subjects: [signals.measure(images[k]) for k in subjects.tolist()], parts, jobs)
    return np.concatenate(list(values)).T.copy()


def _from_cells(cells: Cells, signals: Signals) -> np.ndarray:
    weights = (signals.footprint(k).reshape(cells.support.shape) for k in range(len(signals.names)))
    return np.array([cells.sum_over(each) + float((each * cells.mean).sum()) for each in weights])
