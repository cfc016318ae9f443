"""The methods of `--named`, `--by` and `skpd power`."""

from skpd_cli.run.questions import Answers
from skpd_cli.run.results import Results
from skpd_cli.system.errors import plural, some

QUESTION_REFERENCES = {
    "Yeh et al., 2018": "Yeh, F.-C., et al. (2018). Population-averaged atlas of the macroscale human structural "
    "connectome and its network topology. NeuroImage, 178, 57–68. Its terms (CC BY-SA 4.0) ask for this "
    'acknowledgment: "Data were provided in part by the Human Connectome Project, WU-Minn Consortium (Principal '
    "Investigators: David Van Essen and Kamil Ugurbil; 1U54MH091657) funded by the 16 NIH Institutes and Centers that "
    "support the NIH Blueprint for Neuroscience Research; and by the McDonnell Center for Systems Neuroscience at "
    'Washington University."',
    "Hemerik et al., 2020": "Hemerik, J., Goeman, J. J., & Finos, L. (2020). Robust testing in generalized linear "
    "models by sign flipping score contributions. Journal of the Royal Statistical Society Series B, 82(3), 841–864.",
}
_SHIPPED = {
    "tracts": "the bundles of the HCP tractography atlas (Yeh et al., 2018)",
    "desikan": "the areas of the Desikan-Killiany atlas (Desikan et al., 2006)",
    "jhu": "the areas of the JHU atlas (Faria et al., 2012)",
}


def question_sentences(results: Results) -> list[str]:
    sentences = _named(results.answers) + _by(results.answers)
    if results.power is not None and results.power.rows:
        sentences.append(
            "Power was estimated by planting a round region at a random place where the images vary, giving the real "
            "scores the order of a latent score that followed it and the covariates, and repeating the fit and its "
            f"test, {plural(results.power.rows[0].runs, 'time')} for each setting."
        )
    return sentences


def _named(answers: Answers) -> list[str]:
    signals = answers.fit.named
    if not signals or answers.fit.questions is None:
        return []
    sources = some((_SHIPPED.get(source, source) for source in answers.fit.questions.named or ()), 8)
    are_bundles = {signal.kind == "bundle" for signal in signals}
    values = {False: "the image's weighted mean", True: "the share of a bundle's streamlines that the lesion cut"}
    sentences = [
        f"From {sources}, {plural(len(signals), 'signal')} {'were' if len(signals) > 1 else 'was'} named in advance. "
        f"A subject's value was {', or '.join(values[kind] for kind in sorted(are_bundles))}.",
        "A signal's effect alone comes from a regression on it and any covariates.",
    ]
    if answers.tests is not None:
        sentences.append("Its t was corrected by the largest |t| of the named signals in each of the same draws.")
    if any(signal.chance is not None for signal in signals):
        sentences.append(
            "In the Bayesian model they were further shapes, in competition with the regions, and were weighed and "
            "tested as those were. Signals that stood in for each other there were reported as a set."
        )
    return sentences


def _by(answers: Answers) -> list[str]:
    if not answers.fit.by_level:
        return []
    sentences = [f"Effects were also estimated by one regression in each level of {answers.by}."]
    if answers.tests is not None:
        sentences.append(
            "Their equality was tested by a score test with a sandwich variance, corrected by its largest value over "
            "all regions and signals under random changes of sign (Hemerik et al., 2020). For a region, the most that "
            "its selection could explain was taken off first."
        )
    return sentences
