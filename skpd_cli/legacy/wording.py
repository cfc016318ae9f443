"""How the report describes the procedures of formats 1 to 3."""

from skpd_cli.legacy.records import ReleasedFit
from skpd_cli.report.wording import Wording
from skpd_cli.report.working import SCALES, scale_sentence
from skpd_cli.run.records.fit import FitRecord


class ReleasedWording(Wording):
    def __init__(self, fit: FitRecord, released: ReleasedFit) -> None:
        super().__init__(fit)
        self.released = released

    def references(self) -> dict[str, str]:
        return {
            "Andrews et al., 2024": "Andrews, I., Kitagawa, T., & McCloskey, A. (2024). Inference on winners. "
            "Quarterly Journal of Economics, 139(1), 305–358."
        }

    def scale(self) -> list[str]:
        fit = self.fit
        sentences = scale_sentence(fit, "Regions were sought and tested")
        if self.released.working_model_for_regions is not None:
            scale = SCALES[self.released.working_model_for_regions.transform].format(fit.outcome)
            sentences.append(
                f"Regions found on {scale} left normal residuals, so those are reported, with their extents and "
                "specificity on that scale."
            )
        if self.released.lambda_relaxed:
            sentences.append(
                "The tuned penalty kept no region on that scale, though it did on the outcome's own; so the candidates "
                f"are those at a penalty of {self.released.lambda_relaxed:g}."
            )
        return sentences + self._units()

    def regions(self) -> list[str]:
        sentences = []
        if self.fit.has_probability:
            sentences.append(
                "Each region's extent was then estimated by sequential Monte Carlo over ellipsoids, given the other "
                "regions and a diffuse background with Gaussian weights, unless the blocks described it clearly "
                "better; masks are the level set of the voxels' probabilities with the highest expected Dice overlap."
            )
        if self.fit.has_probability and self.released.settings.further_regions:
            sentences.append(
                "Further candidates were sought beside those and the background, in spherical windows and at the "
                "regions' mirror images."
            )
        return sentences

    def effects(self) -> str:
        return (
            "Effects are per standard deviation of a region's mean, in one regression on all regions and covariates, "
            "with estimates and intervals conditional on the region's selection (Andrews et al., 2024)."
        )

    def specificity(self, level: float) -> list[str]:
        fit = self.fit
        draws = (
            "labels drawn from the null model" if fit.classes else "permutations of whitened residuals (Abney, 2015)"
        )
        sentences = [
            f"A region was called specific at a family-wise level of {level:g} if it added to the image total, the "
            "other regions and the background in a linear mixed model, the weakest region being set aside in turn; its "
            "likelihood ratio was compared with the largest over all places in "
            f"{'such permutations of whitened residuals' if fit.paired else draws}."
        ]
        if self.released.settings.flexible_covariates:
            sentences.append("A region that vanished without one or two subjects could not be specific.")
        if self.released.observed(fit).mirrors:
            sentences.append(
                "The mirror image of a specific region was tested in the same model as a hypothesis named in advance, "
                "corrected for the number of such images; if it added, the region that lay there was specific too."
            )
        return sentences
