"""What `skpd export` is asked for, and whether the run can give it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from skpd_cli.cohort.images.registration import is_mni
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.records.derived import DEFAULT_ALPHA, RegionRow
from skpd_cli.run.results import Results
from skpd_cli.system.errors import InputError, some


@dataclass(frozen=True, kw_only=True)
class ExportRequest:
    """The options of `skpd export`."""

    space: str | None = None
    template: Path | None = None
    alpha: float | None = None
    atlas: str | Path | None = None
    atlas_labels: Path | None = None
    terms: Sequence[int] = ()
    specific: bool = False
    jobs: int = 1

    @property
    def level(self) -> float | None:
        return DEFAULT_ALPHA if self.specific and self.alpha is None else self.alpha

    def keeps(self, row: RegionRow) -> bool:
        p = row.p_specific if self.specific else row.p_fwe
        return self.level is None or (p is not None and p <= self.level)

    def takes_for_mni(self, cohort: Cohort) -> bool:
        return cohort.recipe.spatial and (is_mni(cohort.record.space) or self.space == "mni")

    def grid(self, cohort: Cohort) -> str:
        if self.space == "input":
            return "input"
        if self.takes_for_mni(cohort):
            return "mni"
        return "template" if self.template else "input"

    def require_possible(self, cohort: Cohort, results: Results) -> None:
        rank = results.fit.rank
        if self.space not in (None, "mni", "input"):
            raise InputError(f"--space must be mni or input, not {self.space!r}.")
        if cohort.record.surface and (self.space == "mni" or self.template):
            raise InputError("A surface's maps are written on its own mesh. Drop --space mni and --template.")
        if cohort.record.is_array and (self.space == "mni" or self.template or self.atlas):
            raise InputError("A .npy stack has no place in MNI space. Drop --space mni, --template and --atlas.")
        has_own_place = self.template and self.atlas and Path(self.atlas).exists()
        if self.atlas and cohort.record.spatial and not self.takes_for_mni(cohort) and not has_own_place:
            raise InputError(
                f"--atlas: the images are in {cohort.record.space} space, where an MNI atlas gives wrong names. Give "
                "an atlas file and a --template of that space. If they are in MNI space, add --space mni."
            )
        if self.atlas_labels and not self.atlas:
            raise InputError("--atlas-labels needs its image. Add --atlas FILE.")
        if self.alpha is not None and not 0 < self.alpha <= 1:
            raise InputError(f"--alpha must be above 0 and at most 1, not {self.alpha}.")
        if self.level is not None and results.permutation is None:
            option = "--specific" if self.specific else "--alpha"
            raise InputError(f"{option} needs p-values, and this fit has none. Run `skpd permute` first.")
        if self.specific and not results.fit.tests_specificity:
            raise InputError(
                "--specific: this fit has no test of specificity. Drop the option, or fit the default linear model "
                "with `skpd fit --force` and test that."
            )
        if any(not 1 <= term <= rank for term in self.terms):
            raise InputError(
                f"--term {some(self.terms)}: the fit has {rank} term(s), counted from 1. Fit with a higher --rank for "
                "more."
            )
