"""What a run shows, in a sentence or two for a reader who is no statistician."""

from collections.abc import Sequence

from skpd_cli.report.answers import named_sentences, power_sentence, singled_out
from skpd_cli.report.where import area_name
from skpd_cli.run.records.derived import AssociationSummary, PermutationRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.results import Results


def verdict(results: Results, association: AssociationSummary | None = None) -> str:
    """Where no region is singled out, the power of the cohort is a part of it."""
    test = results.permutation
    power = power_sentence(results.power) if test is not None and test.verdict != "located" else ""
    return " ".join(filter(None, [_of_search(results, association), named_sentences(results.answers), power]))


def _of_search(results: Results, association: AssociationSummary | None) -> str:
    fit = results.fit
    test = results.permutation
    if not fit.flips or test is None or test.verdict is None:
        return _finding(results, association)
    who = "the two groups" if fit.classes else f"subjects with usual and unusual {fit.outcome}"
    spread = f"The images of {who} differ in spread."
    if test.p_global > test.level:
        return f"{_finding(results, association)} {spread}"
    if test.verdict == "located":
        return f"{spread} That alone can make the global test pass. Allowing for it, {_located(results, test)}"
    return (
        f"{spread} That alone can make the global test pass, so it does not show that they predict {fit.outcome}. "
        "This cohort does not single out any region."
    )


def _finding(results: Results, association: AssociationSummary | None) -> str:
    fit = results.fit
    test = results.permutation
    if test is None:
        found = "These regions are only candidates" if fit.regions else "No candidate region was found"
        return f"{found}: whether the images say anything about {fit.outcome} has not been tested yet."
    if 1 / (test.n_permutations + 1) > test.level:
        return f"{test.n_permutations} permutations are too few to show anything at the level {test.level:g}."
    beyond = (" within subjects" if fit.paired else "") + (" beyond the covariates" if fit.covariates else "")
    if test.p_global > test.level and test.verdict == "located":
        return (
            f"The evidence on {fit.outcome}{beyond} is mixed. The global test, which reads whole blocks, does not "
            f"pass. In the model of the regions, {_located(results, test)} Seek it again in another cohort."
        )
    if test.p_global > test.level:
        chance = " The candidate regions may be chance." if fit.regions else ""
        dissent = _dissent(fit, association)
        who = "The global test" if dissent or fit.named else "This cohort"
        return f"{who} gives no evidence that the images predict {fit.outcome}{beyond}.{chance}{dissent}"
    signal = f"The images predict {fit.outcome}{beyond}"
    if test.verdict is None:
        return f"{signal}. {_untested(fit)}"
    if test.verdict == "unlocated" and singled_out(results.answers):
        return f"{signal}. Beside the named signals, this cohort singles out no region."
    if test.verdict == "unlocated":
        candidates = " The candidates may only stand in for differences that are spread widely." if fit.regions else ""
        return f"{signal}, but this cohort does not single out any region.{candidates}"
    return f"{signal}, and {_located(results, test)}"


def _dissent(fit: FitRecord, association: AssociationSummary | None) -> str:
    """What else in the report speaks for a signal, though the global test does not."""
    signs = []
    if association is not None and (association.n_voxels or association.n_clusters):
        element = "vertex" if fit.surface else "voxel"
        signs.append(
            f"Part of the {element}-wise map passes its own test, but the two are not corrected for each other."
        )
    if fit.accuracy is not None and fit.accuracy.shows_gain:
        signs.append("The held-out accuracy hints at a signal, but its interval is no test.")
    if not signs:
        return ""
    return (
        f" That test can miss a weak signal that is spread widely. {' '.join(signs)} Seek it again in another cohort."
    )


def study_verdict(results: Results, p_study: float | None, association: AssociationSummary | None = None) -> str:
    """For one score among several."""
    test = results.permutation
    if (
        test is not None
        and p_study is not None
        and test.level < p_study
        and (test.p_global <= test.level or test.verdict == "located")
    ):
        return f"On its own: {verdict(results, association)} But among so many scores, that may be chance."
    return verdict(results, association)


def _located(results: Results, test: PermutationRecord) -> str:
    specific = [row.region for row in test.regions if test.is_specific(row)]
    others = [row.region for row in test.regions if row.region not in specific]
    adds = "it adds" if len(specific) == 1 else "each adds"
    names = [f"{name} (region {k})" if (name := area_name(results, k, 1)) else f"region {k}" for k in specific]
    listed = _listed(specific) if results.anatomy is None else _and(names)
    text = f"this cohort singles out {listed}: {adds} to what the rest of the image says."
    if others:
        text += f" {_listed(others).capitalize()} {'remains a candidate' if len(others) == 1 else 'remain candidates'}."
    return text


def _untested(fit: FitRecord) -> str:
    if fit.has_background:
        cause = "there are too few subjects for that test"
    elif fit.settings.solver.has_posterior:
        cause = "this fit was made by a release that had no such test"
    else:
        cause = f"{fit.settings.solver.title} has no valid test of that"
    candidates = " They remain candidates." if fit.regions else ""
    return f"Whether any region is singled out is unknown, since {cause}.{candidates}"


def _listed(labels: Sequence[int]) -> str:
    return f"region{'s' * (len(labels) > 1)} {_and(list(map(str, labels)))}"


def _and(words: Sequence[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last
