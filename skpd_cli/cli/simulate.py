from pathlib import Path
from shlex import quote
from typing import Annotated

from skpd_cli.cli.options import Common, common_options, numbers, option, with_options
from skpd_cli.cli.output import show


@with_options(common=common_options)
def command(
    *,
    study: Annotated[
        str,
        option(
            "NAME",
            "brains (the default), or from the paper: circle, circles, butterfly, nonlinear, random-signs, one-ball, "
            "two-balls; or colour.",
        ),
    ] = "brains",
    n: Annotated[int | None, option("N", "Subjects.  [default: 240 for brains, else as in the paper]", "--n")] = None,
    r2: Annotated[
        float,
        option("X", "brains: the share of the score, beyond age and sex, that the ball explains.  [default: 0.4]"),
    ] = 0.4,
    centre: Annotated[str, option("X,Y,Z", "brains: the ball's centre in MNI mm.  [default: 34,-52,38]")] = "34,-52,38",
    radius: Annotated[float, option("MM", "brains: the ball's radius.  [default: 12]")] = 12,
    voxel_size: Annotated[float, option("MM", "brains: the images' resolution.  [default: 4]")] = 4,
    sigma: Annotated[
        float | None,
        option("X", "Other studies: the noise's standard deviation.  [default: as in the paper]"),
    ] = None,
    seed: Annotated[int, option("N", "[default: 0]")] = 0,
    out: Annotated[Path, option("DIR", "Where to write the cohort.  [default: skpd_sim]")] = Path("skpd_sim"),
    common: Common,
) -> None:
    """Write a simulated cohort with its true region.

    \b
    Example:
      skpd simulate --out sim --n 300
      skpd simulate --out study1 --study butterfly --n 1000
    """
    from skpd_cli.pipeline.simulate import simulate

    result = simulate(
        out,
        study=study,
        n=n,
        seed=seed,
        r2=r2,
        sigma=sigma,
        centre=numbers(centre, float, "--centre", "34,-52,38"),
        radius=radius,
        voxel_size=voxel_size,
        jobs=common.jobs,
        force=common.force,
    )
    extra = {"brains": " --covariates age,sex", "nonlinear": " --activation relu"}.get(study, "")
    show(
        common.json,
        result,
        f"Simulated {result['n_subjects']} subjects; the truth is {result['true_mask']}. To fit them:",
        f"  skpd fit --images {quote(result['images'])} --outcome {quote(result['outcome'])}{extra}",
    )
