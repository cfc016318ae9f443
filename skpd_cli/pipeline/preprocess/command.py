"""Match images to rows and store the cohort."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from skpd_cli.cohort.study import Study
from skpd_cli.model.rearrange import Shape
from skpd_cli.pipeline.preprocess.inputs import CohortRequest, Inputs, read_request
from skpd_cli.pipeline.preprocess.staging import Check, stage_cohort
from skpd_cli.pipeline.scores import score_folders, update_summary
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.transaction import begin
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder


def preprocess(
    inputs: Inputs,
    out: Path | str = DEFAULT_FOLDER,
    *,
    jobs: int = 1,
    force: bool = False,
    check: Callable[[Study, Shape], object] = lambda study, shape: None,
) -> Cohort:
    """Store the cohort in `out`, or reuse the one there. `check` may refuse it before images are stored.

    With several scores, each gets a run folder inside `out`, and what is returned is the cohort of them all.
    """
    run = RunFolder(out)

    def refuse(study: Study, shape: Shape, cells_only: bool) -> None:
        check(study, shape)

    for own, request in each_score(run, inputs, "preprocess", jobs, force, refuse):
        cohort = _commit(own, request, "preprocess", jobs, force, refuse)
    update_summary(run)
    return cohort if own is run else run.read(run.require_cohort)


def each_score(
    run: RunFolder, inputs: Inputs, command: str, jobs: int, force: bool, check: Check
) -> Iterator[tuple[RunFolder, CohortRequest]]:
    """The run folder of each score, and what to put there. Several share the images, which are stored first."""
    run.require_writable()
    request = read_request(inputs, run.root)
    if not request.scores:
        yield run, request
        return
    record = _commit(run, request, command, jobs, force, check).record
    for folder, study in zip(score_folders(run, record), request.scores, strict=True):
        yield folder, request.of_score(study, run.root)


def summarise(cohort: Cohort) -> dict[str, Any]:
    """What `skpd preprocess` prints."""
    keys = ("format_version", "n_subjects", "n_excluded", "outcome", "covariates", "grid", "flags", "notes", "scores")
    return {key: cohort.info[key] for key in keys if key in cohort.info}


def _commit(run: RunFolder, request: CohortRequest, command: str, jobs: int, force: bool, check: Check) -> Cohort:
    with begin(run, command) as transaction:
        staged = stage_cohort(transaction, request, jobs, force, check)
        transaction.commit()
    return Cohort.at(run.cohort, staged.record)
