from pathlib import Path
from typing import Any

from skpd_cli.cli.options import NO_TABLE, OUT, Common, common_options, input_options, with_options
from skpd_cli.cli.output import show
from skpd_cli.system.errors import InputError


@with_options(common=common_options, given=input_options)
def command(*, given: dict[str, Any], out: Path = OUT, common: Common) -> None:
    """Match images to rows, crop, resample and store the cohort.

    \b
    Example:
      skpd preprocess --images dir/*.nii.gz --outcome tmt.csv --covariates age,sex
    """
    if "outcome" not in given:
        raise InputError(NO_TABLE)
    from skpd_cli.pipeline.preprocess import Inputs, preprocess, summarise

    cohort = preprocess(Inputs(**given), out, jobs=common.jobs, force=common.force)
    grid = "×".join(map(str, cohort.record.grid.shape))
    stored = f"{cohort.n} subjects on a {grid} grid in {cohort.folder}; {cohort.record.n_excluded} left out."
    show(common.json, summarise(cohort), stored)
