from pathlib import Path
from typing import Any

from skpd_cli.cli.options import Common, Out, common_options, input_options, require_table, with_options
from skpd_cli.cli.output import show


@with_options(common=common_options, given=input_options)
def command(*, given: dict[str, Any], out: Out = Path("skpd_out"), common: Common) -> None:
    """Match images to rows, crop, resample and store the cohort.

    \b
    Example:
      skpd preprocess --images dir/*.nii.gz --outcome tmt.csv --covariates age,sex
    """
    require_table(given)
    from skpd_cli.pipeline.preprocess import Inputs, preprocess, summarise

    cohort = preprocess(Inputs(**given), out, jobs=common.jobs, force=common.force)
    grid = "×".join(map(str, cohort.record.grid.shape))
    show(
        common.json,
        summarise(cohort),
        f"{cohort.n} subjects on a {grid} grid in {cohort.folder}; {cohort.record.n_excluded} left out.",
    )
