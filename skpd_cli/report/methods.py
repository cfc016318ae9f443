"""The methods of a paper, which say what this run did; its results; and the works that they cite."""

from dataclasses import dataclass

from skpd_cli.domain.mesh import CELL_MM
from skpd_cli.domain.meshes.standard import DESIKAN
from skpd_cli.report.atlas import SHIPPED_NAME
from skpd_cli.report.findings import accuracy_sentence, finding
from skpd_cli.report.methods_images import image_sentences, size
from skpd_cli.report.methods_questions import QUESTION_REFERENCES, question_sentences
from skpd_cli.report.methods_tests import map_sentences, test_sentences
from skpd_cli.report.references import REFERENCES
from skpd_cli.report.verdict import verdict
from skpd_cli.report.where import association_sentence
from skpd_cli.report.wording import Wording
from skpd_cli.report.working import covariate_sentences
from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.records.derived import ExportRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.results import Results
from skpd_cli.system.errors import P_FORMAT

_CREDITS = {SHIPPED_NAME: " (Faria et al., 2012)", DESIKAN: " (Desikan et al., 2006)"}


@dataclass(frozen=True)
class Methods:
    paragraphs: dict[str, str]  # by their headings
    results: str
    references: list[str]


def methods(
    cohort: CohortRecord,
    results: Results,
    export: ExportRecord,
    wording: Wording,
    rare_groups: bool,
    n_scores: int | None,
) -> Methods:
    fit = results.fit
    sentences = {
        "Data": [*_data(cohort, fit), *wording.scale(), *covariate_sentences(fit)],
        "SKPD": _model(fit),
        "Regions": [*_regions(fit, wording), *_reported(export)],
        "Prediction": _prediction(fit),
        "Tests": test_sentences(cohort, results, wording, rare_groups, n_scores),
        f"The {'vertex' if cohort.surface else 'voxel'}-wise map": map_sentences(cohort, results, export),
        "Further questions": question_sentences(results),
    }
    paragraphs = {heading: " ".join(some) for heading, some in sentences.items() if some}
    text = " ".join(paragraphs.values())
    cited = [work for key, work in (REFERENCES | QUESTION_REFERENCES | wording.references()).items() if key in text]
    return Methods(paragraphs, _results(cohort, results, export), sorted(cited))


def _results(cohort: CohortRecord, results: Results, export: ExportRecord) -> str:
    test = results.permutation
    specific = [finding(results, row) for row in export.regions if row.status == "specific"]
    sentences = [
        verdict(results, export.association),
        f"For the global test, p_global = {test.p_global:{P_FORMAT}}." if test else None,
        *(f"{each.name} (region {each.region}): {each.text[0].lower()}{each.text[1:]}" for each in specific),
        accuracy_sentence(results.fit),
        association_sentence(export, cohort),
    ]
    return " ".join(filter(None, sentences))


def _reported(export: ExportRecord) -> list[str]:
    sentences = []
    if export.alpha is not None:
        sentences.append(
            f"Regions with {'p_specific' if export.specific else 'p_fwe'} ≤ {export.alpha:g} are reported."
        )
    if export.atlas:
        sentences.append(f"Anatomical names were taken from the atlas {export.atlas}{_CREDITS.get(export.atlas, '')}.")
    return sentences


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
    blocks = f"blocks of {size(settings.block)} voxels"
    if fit.surface:
        blocks = (
            f"as blocks the patches that cubes of {CELL_MM * settings.block[0]:g} mm cut from each unfolded hemisphere,"
        )
    sentences = [
        f"The outcome ({fit.outcome}) was regressed on the images{fit.words.link} by {kind}Sparse Kronecker Product "
        f"Decomposition (Wu & Feng, 2023; skpd-cli {fit.versions.get('skpd-cli', '')}, {settings.preset} preset), "
        f"using {blocks} and {terms}.",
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
    """How they were cut, and their effects measured."""
    if not fit.regions:
        return [
            "SKPD gave no candidate region"
            + (", and a Bayesian model of regions added none." if _had_posterior(fit) else ".")
        ]
    sentences = []
    if fit.whole_blocks:
        sentences.append("Regions were the connected sets of non-zero coefficients.")
    else:
        sentences.append(
            "Candidate regions were the connected places whose smoothed location weight exceeded a third of "
            "the local peak and that held a place selected on at least half of the grids."
        )
    sentences += wording.regions()
    if any(region.effect is not None for region in fit.regions):
        sentences.append(wording.effects())
    return sentences


def _had_posterior(fit: FitRecord) -> bool:
    return fit.procedure == "posterior" and fit.has_probability and fit.statistic > 0


def _prediction(fit: FitRecord) -> list[str]:
    sentences = []
    if fit.cv and fit.has_background:
        sentences.append(
            "For prediction, SKPD was stacked with ridge regressions on the whole image, the diffuse background."
        )
    if fit.cv:
        folds = f"{fit.cv}-fold cross-validation" + (f", {fit.cv_repeats} times over" if fit.cv_repeats else "")
        folds = f"holding out each of the {fit.cv} values of {fit.cv_by} in turn" if fit.cv_by else folds
        folds += " (the AUC counts only pairs inside one of them)" if fit.cv_folds and fit.classes else ""
        interval = "; its interval is a bootstrap of the held-out predictions" if fit.has_effects else ""
        sentences.append(
            f"Accuracy was measured by {folds}, with all adjustment and tuning repeated inside each "
            f"training set{interval}."
        )
    return sentences
