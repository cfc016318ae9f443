"""A methods paragraph that says what this run did, and the works that it cites."""

from collections.abc import Sequence

from skpd_cli.report.verdict import verdict
from skpd_cli.run.records import CohortRecord, ExportRecord, FitRecord, PermutationRecord, RedetectionRecord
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
    "Andrews et al., 2024": "Andrews, I., Kitagawa, T., & McCloskey, A. (2024). Inference on winners. Quarterly "
    "Journal of Economics, 139(1), 305–358.",
    "Abney, 2015": "Abney, M. (2015). Permutation testing in the presence of polygenic variation. Genetic "
    "Epidemiology, 39(4), 249–258.",
    "Phipson & Smyth, 2010": "Phipson, B., & Smyth, G. K. (2010). Permutation p-values should never be zero: "
    "calculating exact p-values when permutations are randomly drawn. Statistical Applications in Genetics and "
    "Molecular Biology, 9(1), Article 39.",
}


def methods(cohort: CohortRecord, results: Results, export: ExportRecord) -> tuple[str, list[str]]:
    fit = results.fit
    sentences = [*_data(cohort, fit), *_model(fit), *_tests(cohort, fit, results.permutation, results.redetection)]
    sentences.append(verdict(results))
    if export.alpha is not None:
        sentences.append(f"Regions with {'specific ' * export.specific}p ≤ {export.alpha:g} are reported.")
    if export.atlas:
        sentences.append(f"Anatomical names and overlaps were taken from the atlas {export.atlas}.")
    text = " ".join(sentences)
    return text, [reference for key, reference in _REFERENCES.items() if key in text]


def _size(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def _data(cohort: CohortRecord, fit: FitRecord) -> list[str]:
    grid, source = cohort.grid, cohort.input_grid
    steps = ["restricted to a mask"] if cohort.masked else ["cropped to their non-empty box"] * cohort.spatial
    kept = not cohort.resampled
    steps.append(
        f"analysed on a grid of {_size(grid.shape)}"
        if kept
        else f"resampled from {_size(source.shape)} to {_size(grid.shape)} voxels by volume-weighted averaging"
    )
    scaling = {
        "max": " Each was first divided by its largest absolute value.",
        "mean": " Each was divided by the mean of its non-zero voxels.",
        "zscore": " The non-zero voxels of each were z-scored.",
    }
    subject = f"{fit.n_subjects:,} images" if cohort.groups else f"Images of {fit.n_subjects:,} subjects"
    sentences = [f"{subject} were {' and '.join(steps)}.{scaling.get(cohort.normalize, '')}"]
    if cohort.where:
        sentences.append(f"Only rows with {' and '.join(cohort.where)} were used.")
    if cohort.groups:
        sentences.append(
            f"They formed {cohort.n_groups:,} groups ({cohort.groups}), which no split of the cohort parted."
        )
    if cohort.min_overlap:
        sentences.append(f"Only voxels that were non-zero in at least {cohort.min_overlap:,} images were analysed.")
    if cohort.adjust_total:
        sentences.append(f"Each image's total{' (the lesion volume)' * bool(cohort.lesions)} was a covariate.")
    if fit.covariates:
        how = (
            "regressed out of both the images and the outcome"
            if fit.settings.adjust == "both"
            else "regressed out of the outcome"
        )
        sentences.append(
            f"Covariates ({', '.join(fit.covariates)}) were {'included as unpenalised terms' if fit.classes else how}."
        )
    return sentences


def _model(fit: FitRecord) -> list[str]:
    settings, grids = fit.settings, len(fit.lambda_)
    paper, linear = settings.preset == "paper", settings.activation == "identity"
    link = f" with a logistic link ({fit.classes[1]} against {fit.classes[0]})" if fit.classes else ""
    kind = "" if linear else f"nonlinear ({settings.activation} activation) "
    rank, version = settings.rank, fit.versions.get("skpd-cli", "")
    if rank == "auto" or (settings.texture_terms and fit.rank > 1):
        rule = "BIC" if linear else "validation error"
        terms = f"a number of Kronecker terms chosen by {rule} (at most {max(fit.rank, 1)} were used)"
    else:
        terms = "one Kronecker term" if rank == 1 else f"{rank} Kronecker terms"
    dictionary = {
        "smooth": "had a smooth Gaussian prior",
        "ols": "was fitted by least squares",
        "flat": "was flat",
    }[settings.dictionary if linear else "smooth"]
    if max(settings.cell) > 1 and settings.dictionary != "flat":
        dictionary += f", at a resolution of {_size(settings.cell)} voxels"
    if len(settings.lam) == 1:
        penalty = f"was fixed at {settings.lam[0]:g}" + (
            " of the smallest value that selects nothing" * (not (paper and linear))
        )
    elif not linear:
        penalty = "was chosen by the error on a fifth of the subjects"
    elif settings.criterion == "cv":
        penalty = "was chosen by inner five-fold cross-validation with a one-standard-error rule"
    else:
        penalty = (
            "was chosen by the modified BIC"
            if paper
            else "was chosen by a BIC that charges for the dictionary and for the search over blocks"
        )
    sentences = [
        f"The outcome ({fit.outcome}) was regressed on the images{link} by {kind}Sparse Kronecker Product "
        f"Decomposition (Wu & Feng, 2023; skpd-cli {version}, {settings.preset} preset), using "
        f"blocks of {_size(settings.block)} voxels and {terms}.",
        f"The dictionary {dictionary}, and the L1 penalty on the location weights {penalty}.",
    ]
    if settings.hard_threshold:
        sentences.append(f"The location weights were hard-thresholded with c = {settings.hard_threshold:g}.")
    if grids > 1:
        how = {
            "mean": "their results were averaged",
            "stacked": "their selected weights were refitted together",
            "best": "the one that predicted the validation subjects far better than their average was used",
        }
        sentences.append(f"The model was fitted on {grids} shifted block grids, and {how[fit.combination]}.")
    if fit.whole_blocks:
        sentences.append("Regions were the connected sets of non-zero coefficients.")
    else:
        sentences.append(
            "Candidate regions were the connected sets of voxels whose smoothed location weight exceeded a third of "
            "the local peak and that held a voxel selected on at least half of the grids."
        )
    if fit.has_probability:
        sentences.append(
            "Each region's extent was then estimated by sequential Monte Carlo over ellipsoids, given the other "
            "regions and a diffuse background with Gaussian weights, unless the blocks described it clearly better; "
            "masks are the level set of the voxels' probabilities with the highest expected Dice overlap."
        )
    if fit.cv:
        folds = f"{fit.cv}-fold cross-validation" + f", {fit.cv_repeats} times over" * bool(fit.cv_repeats)
        folds = f"holding out each of the {fit.cv} values of {fit.cv_by} in turn" if fit.cv_by else folds
        interval = "; its interval is a bootstrap of the held-out predictions" * fit.has_effects
        sentences.append(
            f"Accuracy was measured by {folds}, with all adjustment and tuning repeated inside each "
            f"training set{interval}."
        )
    if any(region.effect is not None for region in fit.regions):
        sentences.append(
            "Effects are per standard deviation of a region's mean, in one regression on all regions and covariates, "
            "with estimates and intervals conditional on the region's selection (Andrews et al., 2024)."
        )
    return sentences


def _tests(
    cohort: CohortRecord, fit: FitRecord, permutation: PermutationRecord | None, redetection: RedetectionRecord | None
) -> list[str]:
    sentences = []
    if permutation is not None:
        what = "the class labels" if fit.classes else "the outcome"
        if fit.covariates:
            what += (
                ", conditional on the covariates (Berrett et al., 2020)"
                if fit.classes
                else "'s residuals (Freedman & Lane, 1983)"
            )
        within = f", within levels of {permutation.within}" if permutation.within else ""
        within += ", exchanging whole groups of equal size (Winkler et al., 2015)" * bool(cohort.groups)
        sentences.append(
            f"The whole procedure was repeated on {permutation.n_permutations:,} permutations of {what}{within}. "
            "Each region's statistic was compared with the largest of each permutation, with p = (1 + count) / (1 + "
            "N) (Phipson & Smyth, 2010); this bounds the chance of any false region when the images carry no signal."
        )
    if permutation is not None and permutation.verdict is not None and fit.regions:
        draws = (
            "labels drawn from the null model" if fit.classes else "permutations of whitened residuals (Abney, 2015)"
        )
        sentences.append(
            f"A region was called specific at a family-wise level of {permutation.level:g} if it added to the image "
            "total, the other regions and the background in a linear mixed model, the weakest region being set aside "
            f"in turn; its likelihood ratio was compared with the largest over all places in {draws}."
        )
        if permutation.n_halves:
            sentences.append(
                f"Replication is the share of {permutation.n_halves} random halves of the cohort in "
                "which a region was found again."
            )
    if redetection is not None and redetection.n_permutations:
        sentences.append(
            f"The regions' voxels were shuffled between subjects {redetection.n_permutations:,} times and the model "
            "refitted; the share of refits that covered half of a region is its redetection rate, which is not a "
            "p-value."
        )
    return sentences
