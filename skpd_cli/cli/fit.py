import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from skpd_cli.cli.help import ACCURACY, DESIGN, EVERYDAY, MODEL
from skpd_cli.cli.options import OUT, Common, call_with_options, common_options, input_options, numbers, with_options
from skpd_cli.cli.output import answer_tables, region_table, show_each, wrapped
from skpd_cli.outcomes.families import FAMILIES
from skpd_cli.system.errors import some

if TYPE_CHECKING:
    from skpd_cli.run.records.fit import FitRecord
    from skpd_cli.run.results import Results


@with_options(common=common_options, given=input_options)
def command(
    *,
    given: dict[str, Any],
    preset: str = MODEL("default|paper", "paper is the published algorithm.", default="default"),
    block: str = MODEL("N|A,B,C", "Block size in voxels, for all axes or each.", default="8"),
    rank: str | None = MODEL("N|auto", "Kronecker terms.  [default: 1; 3 for relu and sigmoid]"),
    shifts: int | None = MODEL("N", "Grids along each axis.  [default: 2 in 3D, 4 in 2D; paper: 1]"),
    dictionary: str | None = MODEL("smooth|ols|flat", "How B is fitted.  [default: smooth; paper: ols]"),
    cell: int | None = MODEL(
        "N", "The dictionary's resolution in voxels.  [default: 2 for blocks of over 256, else 1; paper: 1]"
    ),
    lam: str | None = MODEL(
        "X[,Y]",
        "Fix λ, or list candidates: a share of the λ that selects nothing; absolute with --preset paper.",
        "--lambda",
    ),
    criterion: str = MODEL("bic|cv", "How λ is chosen.", default="bic"),
    hard_threshold: float = MODEL("C", "The constant of the hard-thresholded estimator. 0 is off.", default=0.0),
    activation: str = MODEL("identity|relu|sigmoid", "relu and sigmoid give the nonlinear model.", default="identity"),
    family: str = EVERYDAY(
        "|".join(FAMILIES), "binomial is for classes, ordinal for ordered levels.", default="gaussian"
    ),
    transform: str | None = EVERYDAY(
        "auto|none|ranks|log", "The scale on which regions are sought and tested.  [default: auto; paper: none]"
    ),
    extent: str | None = MODEL("auto|blocks", "How a region's edge is found.  [default: auto]"),
    named: list[str] | None = EVERYDAY(
        "FILE|tracts|jhu|desikan",
        "Signals named in advance: a mask, weight map, label image or streamlines. Repeatable.",
    ),
    by: str | None = DESIGN("COLUMN", "Does each region's effect differ between this column's levels?"),
    cv: int = ACCURACY("K", "Folds for the held-out accuracy; 0 is off.", default=5),
    cv_repeats: int = ACCURACY("N", "Repeat the folds, and average.", default=1),
    cv_by: str | None = ACCURACY("COLUMN", "Hold out one value of this column, such as a site, at a time."),
    seed: int = ACCURACY("N", "Seed for the folds and the chains.", default=0),
    out: Path = OUT,
    common: Common,
) -> None:
    """Find the regions. Preprocesses first if given images and a table.

    \b
    Example:
      skpd fit --images dir/*.nii.gz --outcome tmt.csv --covariates age,sex
      skpd fit --rank auto --force      # again, from the stored cohort
    """
    from skpd_cli.kronecker.settings import Options
    from skpd_cli.pipeline.fit.command import FitRequest, run_fit
    from skpd_cli.pipeline.preprocess import Inputs
    from skpd_cli.run.folder import RunFolder

    options = call_with_options(
        Options,
        locals(),
        block=numbers(block, int, "--block", "8 or 8,8,4"),
        rank=int(rank) if rank is not None and rank.isdecimal() else rank,
        lam=None if lam is None else numbers(lam, float, "--lambda", "0.3 or 0.5,0.3,0.1"),
        adjust=given.get("adjust"),
    )
    inputs = None
    if given.keys() - {"adjust"}:
        inputs = Inputs(**given)
    request = call_with_options(FitRequest, locals(), command=["skpd", *sys.argv[1:]])
    show_each(common.json, run_fit(RunFolder(out), request), lambda results: results.fit.to_json(), _lines)


def _lines(results: "Results") -> list[str]:
    from skpd_cli.pipeline.editions import edition_of
    from skpd_cli.report.verdict import verdict
    from skpd_cli.report.working import covariate_sentences

    fit = results.fit
    advice = " Run `skpd permute`." if results.permutation is None else ""
    table = region_table(results.columns, results.rows)
    working = wrapped(" ".join([*edition_of(fit).wording.scale(), *covariate_sentences(fit)]))
    return [
        _headline(fit),
        working,
        table,
        *_effects(fit),
        *answer_tables(results),
        _background(fit),
        _folds(fit),
        wrapped(verdict(results) + advice),
    ]


def _effects(fit: "FitRecord") -> list[str]:
    return [
        f"Region {region.region}: {fit.words.effect.format(region.effect)} for one SD "
        f"({_between(region.effect_interval, '.3g')}), adding {region.variance_added:.1%} of the variance "
        f"({_between(region.variance_added_interval, '.1%')})."
        for region in fit.regions
        if region.effect_interval and region.variance_added_interval
    ]


def _between(bounds: list[float], form: str) -> str:
    return " to ".join(format(bound, form) for bound in bounds)


def _headline(fit: "FitRecord") -> str:
    text = f"{fit.outcome}: {fit.n_subjects} {'paired scans' if fit.paired else 'subjects'}"
    if fit.classes:
        text += f", '{fit.classes[1]}' against '{fit.classes[0]}'"
    accuracy = fit.accuracy
    if accuracy is None:
        return text
    if not fit.rank:
        return f"{text}; SKPD kept no block"
    text += f", held-out {fit.words.accuracy} {accuracy.value:.3f}"
    if fit.covariates:
        alone = accuracy.covariates
        text += " beyond the covariates" if alone is None else f" (covariates alone {alone:.3f})"
    if accuracy.interval:
        text += f", 95% interval {_between(accuracy.interval, '.3f')}"
    return text


def _background(fit: "FitRecord") -> str:
    accuracy = fit.accuracy
    if accuracy is None or accuracy.both is None:
        return ""
    text = f"Held-out {fit.words.accuracy} of the diffuse background: {accuracy.background:.3f} alone, "
    text += f"{accuracy.both:.3f} with the regions."
    if fit.covariates and accuracy.gain_interval:
        text += f" Gain over the covariates: {accuracy.gain:+.3f} ({_between(accuracy.gain_interval, '.3f')})."
    return text


def _folds(fit: "FitRecord") -> str:
    each = [
        f"{fold.level} {'n/a' if fold.accuracy is None else format(fold.accuracy, '.3f')} (n = {fold.n})"
        for fold in fit.cv_folds or ()
    ]
    return wrapped(f"Held-out {fit.words.accuracy} by {fit.cv_by}: {some(each, 30)}.") if each else ""
