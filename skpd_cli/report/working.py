"""What was chosen for an outcome's working model and why, in the words of the terminal and the report."""

from skpd_cli.outcomes.working import Choice
from skpd_cli.run.records.fit import FitRecord

SCALES = {"ranks": "the normal scores of the ranks of {}", "log": "the logarithm of {}", "none": "{} as it is"}


def scale_name(fit: FitRecord) -> str:
    return fit.outcome if fit.transform == "none" else SCALES[fit.transform].format(fit.outcome)


def scale_sentence(fit: FitRecord, done: str) -> list[str]:
    """What was `done` on which scale, and why. It is empty where there was nothing to choose."""
    choice = fit.working_model
    if choice is None or (choice.shape is None and choice.transform == "none"):
        return []
    sought = f"{done} on {SCALES[choice.transform].format(fit.outcome)}"
    if choice.shape is None and choice.transform == fit.family.default_transform:
        reason = "since only the order of its levels counts"
    elif choice.shape is None:
        reason = f"as --transform {choice.transform} asked"
    else:
        figures = f"skewness {choice.shape.skewness:.2f}, excess kurtosis {choice.shape.kurtosis:.2f}"
        reason = f"since {_reason(choice)} ({figures})"
    return [f"{sought}, {reason}."]


def covariate_sentences(fit: FitRecord) -> list[str]:
    sentences = []
    if fit.curved:
        sentences.append(
            f"The outcome was curved in {', '.join(fit.curved)}, which a natural cubic spline allowed for in the "
            "search, the tests and the effects."
        )
    choice = fit.working_model or Choice()
    if choice.uneven_images:
        between = "between the classes" if fit.classes else f"with the size of the residuals of {fit.outcome}"
        return [
            *sentences,
            f"The images differed in spread {between}. So the tests changed the residuals' signs in place of "
            "permuting them, and each image was weighted by the inverse of its variance. "
            "A voxel's t had the larger of its usual and its sandwich standard error.",
        ]
    if choice.uneven_noise:
        sentences.append(
            "Its noise differed with the covariates, so permutations kept each subject's modelled standard deviation."
        )
    if choice.banded:
        sentences.append("Many scores were tied, so residuals were permuted among subjects with like fitted values.")
    return sentences


def _reason(choice: Choice) -> str:
    if choice.transform != "none":
        return "its residuals without the images were far from normal"
    if choice.ranks_tried:
        return "ranks would not have made its residuals more normal"
    return "its residuals without the images were close to normal"
