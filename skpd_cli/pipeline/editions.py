"""What the commands ask of a stored fit that depends on the procedure that made it. Only this imports `legacy`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from skpd_cli.inference.p_values import PValues
from skpd_cli.inference.permutation import specific_null
from skpd_cli.inference.specificity import NullModel, SpecificityNull
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.kronecker.settings import Options
from skpd_cli.legacy.edition import Released
from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.sample import Sample
from skpd_cli.outcomes.working import WorkingOutcome
from skpd_cli.regions.summary import other_side
from skpd_cli.report.wording import Wording
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.parts import Draw
from skpd_cli.run.records.derived import PermutationRecord, RegionTest, Series
from skpd_cli.run.records.fit import FitRecord


def edition_of(fit: FitRecord) -> "Edition | Released":
    """Fits have named their procedure since format 4."""
    return Released(fit) if fit.procedure is None else Edition(fit)


class Edition:
    """A fit by today's procedures."""

    notice: str | None = None  # for whoever asks for this fit again

    def __init__(self, fit: FitRecord) -> None:
        self.fit = fit
        self.settings = fit.settings
        self.wording = Wording(fit)

    def meant(self, options: Options) -> Options:
        """What options come to in a folder that holds this fit."""
        return options

    def with_sampler(self, run: RunFolder, series: Series) -> Series:
        return replace(series, sampler="keyed") if series.method == "outcome" else series

    def design(self, series: Series, cohort: Cohort) -> StudyDesign:
        return cohort.design(series.within, keyed=series.sampler is not None)

    def working_for_regions(self, y: np.ndarray, sample: Sample) -> WorkingOutcome:
        """That on which SKPD found the candidates."""
        return self.fit.working(y, sample)

    def region_nulls(
        self, series: Series, cohort: Cohort, arrays: Mapping[str, np.ndarray], procedure: Procedure, y: np.ndarray
    ) -> Callable[[range, list[Draw]], list[Draw]]:
        """What adds the test of specificity to the draws of some indices. `arrays` are those of `model.npz`."""
        domain = cohort.domain(procedure.cells, self.settings.block)
        null = SpecificityNull(procedure, domain, NullModel.from_arrays(arrays))

        def complete(indices: range, draws: list[Draw]) -> list[Draw]:
            statistics = specific_null(null, series.seed, indices)
            return [replace(draw, specific=[statistic]) for draw, statistic in zip(draws, statistics, strict=True)]

        return complete

    def region_tests(self, series: Series, draws: Sequence[Draw]) -> list[RegionTest]:
        fit = self.fit
        found = PValues.of(fit.statistic, fit.regions, [draw.value for draw in draws], self.specific_null(draws) or [])
        return [
            RegionTest.of(region, found.p_fwe[k], found.p_specific[k] if found.p_specific else None, len(draws))
            for k, region in enumerate(fit.regions)
        ]

    def specific_null(self, draws: Sequence[Draw]) -> list[float] | None:
        return [draw.specific[0] for draw in draws if draw.specific] or None

    def judged(self, record: PermutationRecord, alpha: float) -> PermutationRecord:
        """With its verdict, and what it says of each region's other side, at that level."""
        record = record.judged(alpha)
        specific = {test.region for test in record.regions if record.is_specific(test)}
        tests = zip(self.fit.regions, record.regions, strict=True)
        return replace(
            record, regions=[replace(test, other_side=other_side(region, specific)) for region, test in tests]
        )

    def drawn_outlines(self, arrays: Mapping[str, np.ndarray], label: int) -> np.ndarray | None:
        """A region's draws, as `RegionMaps` has them."""
        return arrays.get(f"draws_{label}")
