import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from skpd_cli.cli.options import (
    Common,
    Out,
    common_options,
    input_options,
    numbers,
    option,
    require_table,
    with_options,
)
from skpd_cli.cli.output import region_table, show_each, wrapped

if TYPE_CHECKING:
    from skpd_cli.run.records import FitRecord
    from skpd_cli.run.results import Results


@with_options(common=common_options, given=input_options)
def command(
    *,
    given: dict[str, Any],
    preset: Annotated[str, option("default|paper", "paper is the published algorithm.")] = "default",
    block: Annotated[str, option("N|A,B,C", "Block size in voxels, for all axes or each.  [default: 8]")] = "8",
    rank: Annotated[str | None, option("N|auto", "Kronecker terms.  [default: 1; 3 for relu and sigmoid]")] = None,
    shifts: Annotated[int | None, option("N", "Grids along each axis.  [default: 2 in 3D, 4 in 2D; paper: 1]")] = None,
    dictionary: Annotated[
        str | None, option("smooth|ols|flat", "How B is fitted.  [default: smooth; paper: ols]")
    ] = None,
    cell: Annotated[
        int | None,
        option("N", "The dictionary's resolution in voxels.  [default: 2 in 3D, 1 in 2D; paper: 1]"),
    ] = None,
    lam: Annotated[
        str | None,
        option(
            "X[,Y]",
            "Fix λ, or list candidates: a share of the λ that selects nothing; absolute with --preset paper.",
            "--lambda",
        ),
    ] = None,
    criterion: Annotated[str, option("bic|cv", "How λ is chosen.  [default: bic]")] = "bic",
    hard_threshold: Annotated[
        float, option("C", "The constant of the hard-thresholded estimator.  [default: 0, off]")
    ] = 0.0,
    activation: Annotated[
        str, option("identity|relu|sigmoid", "relu and sigmoid give the nonlinear model.")
    ] = "identity",
    family: Annotated[str, option("gaussian|binomial", "binomial is for two classes.")] = "gaussian",
    extent: Annotated[str | None, option("auto|blocks", "How a region's edge is found.  [default: auto]")] = None,
    cv: Annotated[int, option("K", "Folds for the held-out score; 0 is off.  [default: 5]")] = 5,
    cv_repeats: Annotated[int, option("N", "Repeat the folds, and average.  [default: 1]")] = 1,
    cv_by: Annotated[
        str | None, option("COLUMN", "Hold out one value of this column, such as a site, at a time.")
    ] = None,
    seed: Annotated[int, option("N", "Seed for the folds and the extents.  [default: 0]")] = 0,
    out: Out = Path("skpd_out"),
    common: Common,
) -> None:
    """Find the regions. Preprocesses first if given images and a table.

    \b
    Example:
      skpd fit --images dir/*.nii.gz --outcome tmt.csv --covariates age,sex
      skpd fit --rank auto --force      # again, from the stored cohort
    """
    from skpd_cli.model.settings import Options
    from skpd_cli.pipeline.fit.command import FitRequest, run_fit
    from skpd_cli.pipeline.preprocess import Inputs
    from skpd_cli.run.folder import RunFolder
    from skpd_cli.run.records import Folds

    options = Options(
        preset=preset,
        block=numbers(block, int, "--block", "8 or 8,8,4"),
        rank=int(rank) if rank is not None and rank.isdecimal() else rank,
        shifts=shifts,
        dictionary=dictionary,
        cell=cell,
        lam=None if lam is None else numbers(lam, float, "--lambda", "0.3 or 0.5,0.3,0.1"),
        criterion=criterion,
        hard_threshold=hard_threshold,
        activation=activation,
        family=family,
        adjust=given.get("adjust"),
        seed=seed,
        extent=extent,
    )
    inputs = None
    if given.keys() - {"adjust"}:
        require_table(given)
        inputs = Inputs(**given)
    asked = FitRequest(
        options, inputs, Folds(cv, cv_repeats, cv_by), common.jobs, common.force, ["skpd", *sys.argv[1:]]
    )
    show_each(common.json, run_fit(RunFolder(out), asked), lambda results: results.fit.to_json(), _lines)


def _lines(results: "Results") -> list[str]:
    from skpd_cli.report.verdict import verdict

    fit, advice = results.fit, " Run `skpd permute`." * (results.permutation is None)
    table = region_table(results.columns, results.rows)
    return [_headline(fit), table, *_effects(fit), _background(fit), wrapped(verdict(results) + advice)]


def _effects(result: "FitRecord") -> list[str]:
    what = "odds ratio {:.3g}" if result.classes else "{:+.3g}"
    return [
        f"Region {own.region}: {what.format(own.effect)} for one SD ({_between(own.effect_interval, '.3g')}), adding "
        f"{own.variance_added:.1%} of the variance ({_between(own.variance_added_interval, '.1%')})."
        for own in result.regions
        if own.effect_interval and own.variance_added_interval
    ]


def _between(bounds: list[float], form: str) -> str:
    return " to ".join(format(bound, form) for bound in bounds)


def _headline(result: "FitRecord") -> str:
    text = f"{result.outcome}: {result.n_subjects} subjects"
    if result.classes:
        text += f", '{result.classes[1]}' against '{result.classes[0]}'"
    if result.cv_r2 is not None:
        text += f", held-out R² {result.cv_r2:.3f}" + " beyond the covariates" * bool(result.covariates)
    if result.cv_auc is not None:
        text += f", held-out AUC {result.cv_auc:.3f}"
        text += f" (covariates alone {result.cv_auc_covariates:.3f})" * bool(result.covariates)
    if bounds := result.cv_r2_interval or result.cv_auc_interval:
        text += f", 95% interval {_between(bounds, '.3f')}"
    return text


def _background(result: "FitRecord") -> str:
    name, alone, both = "R²", result.cv_r2_background, result.cv_r2_both
    if result.classes:
        name, alone, both = "AUC", result.cv_auc_background, result.cv_auc_both
    return (
        ""
        if both is None
        else f"Held-out {name} of the diffuse background: {alone:.3f} alone, {both:.3f} with the regions."
    )
