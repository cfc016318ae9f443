from pathlib import Path
from shlex import quote

from skpd_cli.cli.help import option
from skpd_cli.cli.options import Common, call_with_options, common_options, numbers, with_options
from skpd_cli.cli.output import show


@with_options(common=common_options)
def command(
    *,
    study: str = option(
        "NAME",
        "brains, surface, or from the paper: circle, circles, butterfly, nonlinear, random-signs, one-ball, "
        "two-balls; or colour.",
        default="brains",
    ),
    n: int | None = option("N", "Subjects.  [default: 240 for brains and surface, else as in the paper]", "--n"),
    r2: float = option("X", "brains, surface: the ball's share of the score, beyond age and sex.", default=0.4),
    centre: str = option("X,Y,Z", "brains, surface: the ball's centre in MNI mm.", default="34,-52,38"),
    radius: float = option("MM", "brains, surface: the ball's radius.", default=12),
    voxel_size: float = option("MM", "brains: the images' resolution.", default=4),
    sigma: float | None = option("X", "Other studies: the noise's standard deviation.  [default: as in the paper]"),
    seed: int = option("N", "Seed for the cohort.", default=0),
    out: Path = option("DIR", "Where to write the cohort.", default=Path("skpd_sim")),
    common: Common,
) -> None:
    """Write a simulated cohort with its true region.

    \b
    Example:
      skpd simulate --out sim --n 300
      skpd simulate --out study1 --study butterfly --n 1000
    """
    from skpd_cli.pipeline.simulate import simulate

    result = call_with_options(simulate, locals(), centre=numbers(centre, float, "--centre", "34,-52,38"))
    extra = dict.fromkeys(["brains", "surface"], " --covariates age,sex").get(
        study, " --activation relu" * (study == "nonlinear")
    )
    images, outcome = quote(result["images"]), quote(result["outcome"])
    done = f"Simulated {result['n_subjects']} subjects; the truth is {result['true_mask']}. To fit them:"
    show(common.json, result, done, f"  skpd fit --images {images} --outcome {outcome}{extra}")
