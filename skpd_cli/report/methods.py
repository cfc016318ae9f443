"""A methods paragraph that says what this run did, and the works that it cites."""

from skpd_cli.report.atlas import SHIPPED_NAME
from skpd_cli.report.methods_images import image_sentences, size
from skpd_cli.report.methods_questions import QUESTION_REFERENCES, question_sentences
from skpd_cli.report.verdict import verdict
from skpd_cli.report.wording import Wording
from skpd_cli.report.working import covariate_sentences
from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.records.derived import ExportRecord, PermutationRecord, RedetectionRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.results import Results

_REFERENCES = {
    "Wu & Feng, 2023": "Wu, S., & Feng, L. (2023). Sparse Kronecker product decomposition: a general framework of "
    "signal region detection in image regression. Journal of the Royal Statistical Society Series B, 85(3), 783–809.",
    "Freedman & Lane, 1983": "Freedman, D., & Lane, D. (1983). A nonstochastic interpretation of reported "
    "significance levels. Journal of Business & Economic Statistics, 1(4), 292–298.",
    "Berrett et al., 2020": "Berrett, T. B., Wang, Y., Barber, R. F., & Samworth, R. J. (2020). The conditional "
    "permutation test for independence while controlling for confounders. Journal of the Royal Statistical "
    "Society Series B, 82(1), 175–197.",
    "Winkler et al., 2015": "Winkler, A. M., Webster, M. A., Vidaurre, D., Nichols, T. E., & Smith, S. M. (2015). "
    "Multi-level block permutation. NeuroImage, 123, 253–268.",
    "Faria et al., 2012": "Faria, A. V., et al. (2012). Atlas-based analysis of resting-state functional connectivity: "
    "evaluation for reproducibility and multi-modal anatomy-function correlation studies. NeuroImage, 61(3), 613–621.",
    "Nichols & Holmes, 2002": "Nichols, T. E., & Holmes, A. P. (2002). Nonparametric permutation tests for functional "
    "neuroimaging: a primer with examples. Human Brain Mapping, 15(1), 1–25.",
    "Abney, 2015": "Abney, M. (2015). Permutation testing in the presence of polygenic variation. Genetic "
    "Epidemiology, 39(4), 249–258.",
    "Phipson & Smyth, 2010": "Phipson, B., & Smyth, G. K. (2010). Permutation p-values should never be zero: "
    "calculating exact p-values when permutations are randomly drawn. Statistical Applications in Genetics and "
    "Molecular Biology, 9(1), Article 39.",
}


def methods(cohort: CohortRecord, results: Results, export: ExportRecord, wording: Wording) -> tuple[str, list[str]]:
    fit = results.fit
    sentences = [
        *_data(cohort, fit),
        *wording.scale(),
        *covariate_sentences(fit),
        *_model(fit),
        *_regions(fit, wording),
        *_tests(cohort, fit, results.permutation, results.redetection, wording),
        *question_sentences(results),
    ]
    sentences.append(verdict(results))
    if export.alpha is not None:
        sentences.append(f"Regions with {'specific ' if export.specific else ''}p ≤ {export.alpha:g} are reported.")
    if export.atlas:
        credit = " (Faria et al., 2012)" if export.atlas == SHIPPED_NAME else ""
        sentences.append(f"Anatomical names and overlaps were taken from the atlas {export.atlas}{credit}.")
    text = " ".join(sentences)
    return text, [
        reference
        for key, reference in (_REFERENCES | QUESTION_REFERENCES | wording.references()).items()
        if key in text
    ]


def _data(cohort: CohortRecord, fit: FitRecord) -> list[str]:
    sentences = image_sentences(cohort, fit)
    if cohort.where:
        sentences.append(f"Only rows with {' and '.join(cohort.where)} were used.")
    if cohort.paired:
        sentences.append(
            f"They were the scans of {cohort.n_groups:,} subjects ({cohort.groups}). Images, outcome and covariates "
            "were centred within each subject, and no split of the cohort parted a subject's scans."
        )
    elif cohort.groups:
        sentences.append(
            f"They formed {cohort.n_groups:,} groups ({cohort.groups}), which no split of the cohort parted."
        )
    if cohort.min_overlap:
        sentences.append(f"Only voxels that were non-zero in at least {cohort.min_overlap:,} images were analysed.")
    if cohort.adjust_total:
        sentences.append(f"Each image's total{' (the lesion volume)' if cohort.lesions else ''} was a covariate.")
    if fit.covariates:
        adjusted = "both the images and the outcome" if fit.settings.adjust == "both" else "the outcome"
        how = f"regressed out of {adjusted}" if fit.family.least_squares else "included as unpenalised terms"
        sentences.append(f"Covariates ({', '.join(fit.covariates)}) were {how}.")
    return sentences


def _model(fit: FitRecord) -> list[str]:
    settings = fit.settings
    solver = settings.solver
    grids = len(fit.lambda_)
    kind = "" if solver.linear else f"nonlinear ({settings.activation} activation) "
    if settings.rank == "auto" or (settings.texture_terms and fit.rank > 1):
        rule = "BIC" if solver.linear else "validation error"
        terms = f"a number of Kronecker terms chosen by {rule} (at most {max(fit.rank, 1)} were used)"
    else:
        terms = "one Kronecker term" if settings.rank == 1 else f"{settings.rank} Kronecker terms"
    dictionaries = {"smooth": "had a smooth Gaussian prior", "ols": "was fitted by least squares", "flat": "was flat"}
    dictionary = dictionaries[settings.dictionary if solver.linear else "smooth"]
    if max(settings.cell) > 1 and settings.dictionary != "flat":
        dictionary += f", at a resolution of {size(settings.cell)} voxels"
    if len(settings.lam) == 1:
        unit = "" if solver.absolute_lambda else " of the smallest value that selects nothing"
        penalty = f"was fixed at {settings.lam[0]:g}{unit}"
    elif solver.linear and settings.criterion == "cv":
        penalty = "was chosen by inner five-fold cross-validation with a one-standard-error rule"
    else:
        penalty = f"was chosen by {solver.tuning_rule}"
    sentences = [
        f"The outcome ({fit.outcome}) was regressed on the images{fit.words.link} by {kind}Sparse Kronecker Product "
        f"Decomposition (Wu & Feng, 2023; skpd-cli {fit.versions.get('skpd-cli', '')}, {settings.preset} preset), "
        f"using blocks of {size(settings.block)} voxels and {terms}.",
        f"The dictionary {dictionary}, and the L1 penalty on the location weights {penalty}.",
    ]
    if fit.classes and (fit.paired or fit.flips):
        sentences.append("SKPD and the global test used least squares on the centred labels.")
    if settings.hard_threshold:
        sentences.append(f"The location weights were hard-thresholded with c = {settings.hard_threshold:g}.")
    if grids > 1:
        how = {
            "mean": "their results were averaged",
            "stacked": "their selected weights were refitted together",
            "best": "the one that predicted the validation subjects far better than their average was used",
        }
        sentences.append(f"The model was fitted on {grids} shifted block grids, and {how[fit.combination]}.")
    return sentences


def _regions(fit: FitRecord, wording: Wording) -> list[str]:
    """How they were cut, and their accuracy and effects measured."""
    sentences = []
    if fit.whole_blocks:
        sentences.append("Regions were the connected sets of non-zero coefficients.")
    else:
        sentences.append(
            "Candidate regions were the connected sets of voxels whose smoothed location weight exceeded a third of "
            "the local peak and that held a voxel selected on at least half of the grids."
        )
    sentences += wording.regions()
    if fit.cv:
        folds = f"{fit.cv}-fold cross-validation" + (f", {fit.cv_repeats} times over" if fit.cv_repeats else "")
        folds = f"holding out each of the {fit.cv} values of {fit.cv_by} in turn" if fit.cv_by else folds
        folds += " (the AUC counts only pairs inside one of them)" if fit.cv_folds and fit.classes else ""
        interval = "; its interval is a bootstrap of the held-out predictions" if fit.has_effects else ""
        sentences.append(
            f"Accuracy was measured by {folds}, with all adjustment and tuning repeated inside each "
            f"training set{interval}."
        )
    if any(region.effect is not None for region in fit.regions):
        sentences.append(wording.effects())
    return sentences


def _tests(
    cohort: CohortRecord,
    fit: FitRecord,
    permutation: PermutationRecord | None,
    redetection: RedetectionRecord | None,
    wording: Wording,
) -> list[str]:
    sentences = []
    if permutation is not None:
        what = fit.words.permuted_with_covariates if fit.covariates else fit.words.permuted
        within = f", within levels of {permutation.within}" if permutation.within else ""
        draws = "sign changes" if fit.flips else "permutations"
        if fit.flips:
            what = "the outcome's residuals"
            within += ", a whole group at a time" if cohort.groups else ""
        elif cohort.paired:
            what = "the outcome's residuals"
            within += ", exchanging whole subjects and changing their signs at random (Winkler et al., 2015)"
        elif cohort.groups:
            within += ", exchanging whole groups of equal size (Winkler et al., 2015)"
        sentences.append(
            f"SKPD was repeated on {permutation.n_permutations:,} {draws} of {what}{within}. "
            "Each region's statistic was compared with the largest of each permutation, with p = (1 + count) / (1 + "
            "N) (Phipson & Smyth, 2010); this bounds the chance of any false region when the images carry no signal."
        )
    if permutation is not None and permutation.verdict is not None and fit.regions:
        sentences += wording.specificity(permutation.level)
        if permutation.n_halves:
            sentences.append(
                f"Replication is the share of {permutation.n_halves} random halves of the cohort in "
                "which SKPD found a candidate again."
            )
    if permutation is not None and permutation.association is not None:
        sentences.append(
            f"For comparison, the t of each of the {permutation.association.unit} was corrected by the largest |t| in "
            "each of the same permutations (Nichols & Holmes, 2002)."
        )
    if redetection is not None and redetection.n_permutations:
        sentences.append(
            f"The regions' voxels were shuffled between subjects {redetection.n_permutations:,} times and the model "
            "refitted; the share of refits that covered half of a region is its redetection rate, which is not a "
            "p-value."
        )
    return sentences
