"""The report's first screen: each region by name, which way and how much it counts, and how sure that is."""

from dataclasses import dataclass

from skpd_cli.report.where import area_name
from skpd_cli.run.records.derived import RegionRow
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.results import Results
from skpd_cli.system.errors import P_FORMAT, plural

_FIRM_CHANCE = 0.95
_FIRM_HALVES = 0.5
_FIRM_AFFECTED = 20


@dataclass(frozen=True)
class Finding:
    region: int
    name: str
    standing: str  # "firm" or "fragile" if it is specific, and otherwise "candidate"
    text: str


def finding(results: Results, row: RegionRow) -> Finding:
    name = area_name(results, row.region) or f"at x, y, z = {row.x:.0f}, {row.y:.0f}, {row.z:.0f}"
    doubts = _doubts(results, row) if row.status == "specific" else []
    standing = "candidate" if row.status != "specific" else "fragile" if doubts else "firm"
    sentences = [_direction(results.fit, row), _evidence(row), f"It is fragile: {'; '.join(doubts)}." if doubts else ""]
    return Finding(row.region, name[0].upper() + name[1:], standing, " ".join(filter(None, sentences)))


def adjustment(fit: FitRecord) -> str:
    """What "beyond the covariates" holds."""
    if not fit.covariates:
        return "No covariate was allowed for."
    return f"“Beyond the covariates” means: with {', '.join(fit.covariates)} allowed for, and nothing else."


def _direction(fit: FitRecord, row: RegionRow) -> str:
    more = "More damage there goes" if fit.lesions else "Higher values there go"
    if fit.classes:
        text = f"{more} with {fit.classes[row.sign > 0]}"
    else:
        text = f"{more} with a {'higher' if row.sign > 0 else 'lower'} {fit.outcome}"
    if row.effect is None:
        return f"{text}."
    return (
        f"{text}: {fit.words.effect.format(row.effect)} for one SD (95% {row.effect_low:.3g} to {row.effect_high:.3g})."
    )


def _evidence(row: RegionRow) -> str:
    name, p = ("p_fwe", row.p_fwe) if row.p_specific is None else ("p_specific", row.p_specific)
    parts = [
        None if row.chance is None else f"chance {row.chance:.3f}",
        None if p is None else f"{name} = {p:{P_FORMAT}}",
    ]
    text = ", ".join(filter(None, parts))
    return text and f"{text[0].upper() if row.chance is not None else text[0]}{text[1:]}."


def _doubts(results: Results, row: RegionRow) -> list[str]:
    test = results.permutation
    assert test is not None
    resting = results.fit.regions[row.region - 1].rests_on or ()
    bounds = test.regions[row.region - 1].p_specific_interval
    doubts = {
        f"its chance is under {_FIRM_CHANCE}": row.chance is not None and row.chance < _FIRM_CHANCE,
        "more permutations may put its p over the level": bounds and bounds[1] > test.level,
        "SKPD alone does not find it": row.stability is None,
        f"SKPD finds it in only {row.replication or 0:.0%} of the cohort's random halves": (
            row.replication is not None and row.replication < _FIRM_HALVES
        ),
        f"only {plural(row.n_affected or 0, 'subject')} have damage there": (row.n_affected or _FIRM_AFFECTED)
        < _FIRM_AFFECTED,
        f"it is gone without {plural(len(resting), 'subject')}": resting,
        "the posterior's chains disagree": results.fit.chains_agree is False,
    }
    return [doubt for doubt, holds in doubts.items() if holds]


def accuracy_sentence(fit: FitRecord) -> str:
    """Of the fullest model, which is the one that predicts."""
    accuracy = fit.accuracy
    if accuracy is None:
        return ""
    if accuracy.both is None and not fit.rank:
        return "The model kept no part of the images, so it predicts nothing from them."
    value, bounds = (
        (accuracy.value, accuracy.interval) if accuracy.both is None else (accuracy.both, accuracy.both_interval)
    )
    who = "SKPD predicts" if accuracy.both is None else "SKPD's blocks and a diffuse background together predict"
    measured = f"{fit.words.accuracy} of {value:.3f}{_interval(bounds)}"
    if not fit.covariates:
        return f"In held-out subjects, {who} {fit.outcome} with an {measured}."
    if accuracy.covariates is None:
        return f"In held-out subjects, {who} what the covariates leave of {fit.outcome} with an {measured}."
    gain = value - accuracy.covariates
    return (
        f"In held-out subjects, the images add {gain:+.3f}{_interval(accuracy.gain_interval)} to the covariates' "
        f"{fit.words.accuracy} of {accuracy.covariates:.3f}. With both, it is {value:.3f}{_interval(bounds)}."
    )


def _interval(bounds: list[float] | None) -> str:
    return "" if bounds is None or bounds[0] == bounds[1] else " (95% {:.3f} to {:.3f})".format(*bounds)
