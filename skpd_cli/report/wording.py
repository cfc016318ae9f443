"""The sentences that describe how a fit's regions were weighed, outlined and tested."""

from skpd_cli.report.working import scale_sentence
from skpd_cli.run.records.fit import FitRecord


class Wording:
    def __init__(self, fit: FitRecord) -> None:
        self.fit = fit

    def references(self) -> dict[str, str]:
        """By the citation in the text."""
        return {
            "Hoff, 2007": "Hoff, P. D. (2007). Extending the rank likelihood for semiparametric copula estimation. "
            "Annals of Applied Statistics, 1(1), 265–283.",
            "Green, 1995": "Green, P. J. (1995). Reversible jump Markov chain Monte Carlo computation and Bayesian "
            "model determination. Biometrika, 82(4), 711–732.",
        }

    def scale(self) -> list[str]:
        return scale_sentence(self.fit, "SKPD and the global test were run") + self._units()

    def regions(self) -> list[str]:
        fit = self.fit
        if not self._has_chances:
            return []
        order = (
            "the signs and ranks of the differences within subjects" if fit.paired else f"the order of {fit.outcome}"
        )
        shape = "an elliptical patch of the unfolded cortex" if fit.surface else "an ellipsoid"
        sentences = [
            "One Bayesian model then described a latent score as the sum of an unknown number of regions, a curve in "
            f"the image total, a diffuse background with Gaussian weights, and noise. It used only {order} (Hoff, "
            f"2007). A region was {shape}, on one side or both, or one of the candidates, and the posterior was "
            "sampled by reversible jumps (Green, 1995). A region's chance is the posterior probability that a true "
            "region overlaps its mask."
        ]
        if fit.has_probability:
            sentences.append("A region's mask has the highest mean Dice overlap with its draws.")
        return sentences

    def effects(self) -> str:
        if self._has_chances:
            return (
                "Effects are per standard deviation of a region's mean, given the rest of that model, as posterior "
                "medians with 95% credible intervals; those of a region with a chance over a half assume that it "
                "is there."
            )
        return (
            "Effects are per standard deviation of a region's mean, in one regression on all regions and covariates, "
            "with intervals that hold for all blocks at once."
        )

    def specificity(self, level: float) -> list[str]:
        sentences = [
            f"A region was called specific at a family-wise level of {level:g} by comparing its posterior odds with "
            "those of the likeliest place, summed over windows, in as many permutations of the model's whitened "
            "residuals (Abney, 2015). Odds under even counted as no evidence, and so did those of a region that "
            "vanished without one or two subjects."
        ]
        if any(region.two_sided for region in self.fit.regions):
            sentences.append("A region on both sides was tested as one hypothesis.")
        return sentences

    @property
    def _has_chances(self) -> bool:
        return any(region.chance is not None for region in self.fit.regions)

    def _units(self) -> list[str]:
        return [self.fit.words.units] * (self.fit.transform != "none")
