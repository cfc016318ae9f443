"""What the methods say of the tests: how the null was drawn, and what was compared with it."""

from skpd_cli.inference.clusters import FORMING_P
from skpd_cli.report.wording import Wording
from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.records.derived import ExportRecord, PermutationRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.results import Results


def test_sentences(
    cohort: CohortRecord, results: Results, wording: Wording, rare_groups: bool, n_scores: int | None
) -> list[str]:
    fit = results.fit
    test = results.permutation
    sentences = []
    if test is not None:
        compared = "Each region's statistic" if fit.regions else "The best block's statistic"
        sentences += [
            f"SKPD was repeated on {test.n_permutations:,} {_draws(cohort, fit, test, rare_groups)}.",
            f"{compared} was compared with the largest of each draw, with p = (1 + count) / (1 + N) (Phipson & Smyth, "
            "2010). That tests whether the images carry any signal.",
        ]
        sentences += ["With these draws the test is approximate."] * _is_approximate(cohort, fit)
    if test is not None and n_scores:
        sentences.append(f"The global p was also corrected over all {n_scores} scores (Westfall & Young, 1993).")
    if test is not None and test.verdict is not None and fit.regions:
        sentences += [*wording.specificity(test.level), "The test of specificity is approximate."]
        if test.n_halves and any(region.is_candidate for region in fit.regions):
            sentences.append(
                f"SKPD was also run on {test.n_halves} random halves of the cohort, to see how often it found a "
                "candidate again."
            )
    if results.redetection is not None and results.redetection.n_permutations:
        sentences.append(
            f"The regions' voxels were shuffled between subjects {results.redetection.n_permutations:,} times and the "
            "model refitted; the share of refits that covered half of a region is its redetection rate, which is not a "
            "p-value."
        )
    return sentences


def map_sentences(cohort: CohortRecord, results: Results, export: ExportRecord) -> list[str]:
    test = results.permutation
    if test is None or test.association is None or export.association is None:
        return []
    units = "vertices" if cohort.surface else test.association.unit
    sentences = [
        f"For comparison, the t of each of the {units} was corrected by the largest |t| in each of the same "
        "draws (Nichols & Holmes, 2002)."
    ]
    if export.association.forming_t is not None:
        sentences.append(
            f"Clusters were formed of {units} of one sign that share {'an edge' if cohort.surface else 'a face'}, at "
            f"|t| > {export.association.forming_t:.2f} (two-sided p < {FORMING_P:g}). A cluster's mass, the sum of |t| "
            "above that, was compared with the largest of each draw (Bullmore et al., 1999). A cluster's p does not "
            "say where in it the effect lies."
        )
    return sentences


def _draws(cohort: CohortRecord, fit: FitRecord, test: PermutationRecord, rare_groups: bool) -> str:
    within = f", within levels of {test.within}" if test.within else ""
    if fit.flips:
        return f"sign changes of the outcome's residuals{within}{', a whole group at a time' if cohort.groups else ''}"
    if cohort.paired:
        how = "exchanging whole subjects and changing their signs at random (Winkler et al., 2015)"
        return f"permutations of the outcome's residuals{within}, {how}"
    if cohort.groups and fit.classes and fit.covariates:
        return (
            f"rearrangements of the class labels{within}. By a heuristic, the groups' counts of cases were dealt out "
            "among groups of equal size, and then the cases inside each group, so that the labels followed the "
            "covariates as closely as the real ones did"
        )
    text = f"permutations of {fit.words.permuted_with_covariates if fit.covariates else fit.words.permuted}{within}"
    if cohort.groups:
        text += ", exchanging whole groups of equal size (Winkler et al., 2015)"
    if cohort.groups and rare_groups and not fit.classes:
        text += "; groups of a size that fewer than four had also changed sign at random"
    return text


def _is_approximate(cohort: CohortRecord, fit: FitRecord) -> bool:
    return bool(fit.covariates or fit.flips or cohort.groups or cohort.coverage)
