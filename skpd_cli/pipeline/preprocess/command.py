"""Match images to rows and store the cohort."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from skpd_cli.cohort.study import Study
from skpd_cli.domain.cells import Sizes
from skpd_cli.domain.mesh import Cortex
from skpd_cli.pipeline.preprocess.inputs import CohortRequest, Inputs, read_request
from skpd_cli.pipeline.preprocess.staging import StudyCheck, stage_cohort
from skpd_cli.pipeline.scores import update_summary
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.transaction import begin, holding
from skpd_cli.run.folder import DEFAULT_FOLDER, RunFolder
from skpd_cli.run.links import Source


def preprocess(
    inputs: Inputs,
    out: Path | str = DEFAULT_FOLDER,
    *,
    jobs: int = 1,
    force: bool = False,
    check: Callable[[Study, Sizes], object] = lambda study, shape: None,
) -> Cohort:
    """Store the cohort in `out`, or reuse the one there. `check` may refuse it before images are stored.

    With several scores, each gets a run folder inside `out`, and what is returned is the cohort of them all.
    """
    run = RunFolder(out)

    def check_study(study: Study, shape: Sizes, cortex: Cortex | None, cells_only: bool) -> None:
        check(study, shape)

    with each_score(run, inputs, "preprocess", jobs, force, check_study) as work:
        for folder, request in work:
            cohort = _store(folder, request, "preprocess", jobs, force, check_study)
        update_summary(run)
        return cohort if folder is run else run.read(run.require_cohort)


@contextmanager
def each_score(
    run: RunFolder, inputs: Inputs, command: str, jobs: int, force: bool, check: StudyCheck
) -> Iterator[list[tuple[RunFolder, CohortRequest]]]:
    """The run folder of each score, and what to put there.

    Several share the images, which are stored first. Their common folder stays locked until the last is done.
    """
    run.require_writable()
    request = read_request(inputs, run.root)
    if not request.scores:
        yield [(run, request)]
        return
    with holding(run, command):
        record = _store(run, request, command, jobs, force, check).record
        source = request.source or Source.at(run.root)
        yield [
            (RunFolder(run.root / score.folder), CohortRequest(inputs, study, source=source))
            for score, study in zip(record.scores or (), request.scores, strict=True)
        ]


def summarise(cohort: Cohort) -> dict[str, Any]:
    """What `skpd preprocess` prints."""
    keys = ("format_version", "n_subjects", "n_excluded", "outcome", "covariates", "grid", "flags", "notes", "scores")
    return {key: cohort.info[key] for key in (*keys, "coverage") if key in cohort.info}


def _store(run: RunFolder, request: CohortRequest, command: str, jobs: int, force: bool, check: StudyCheck) -> Cohort:
    with begin(run, command) as transaction:
        staged = stage_cohort(transaction, request, jobs, force, check, later=[])
        transaction.commit()
    return Cohort.at(run.cohort, staged.record)
