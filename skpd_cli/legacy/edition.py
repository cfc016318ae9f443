"""A fit of format 1, 2 or 3, as the commands see it. It answers what `pipeline.editions.Edition` does."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skpd_cli.cohort.images.registration import is_mni
from skpd_cli.inference.permutation import BATCH, in_batches, specificity_generators
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.kronecker.settings import Options
from skpd_cli.legacy import samplers
from skpd_cli.legacy.diffuse import DiffuseNull
from skpd_cli.legacy.frame import Frame
from skpd_cli.legacy.p_values import PValues, other_side
from skpd_cli.legacy.records import ReleasedFit
from skpd_cli.legacy.sides import mirror_tests
from skpd_cli.legacy.specificity import NullScan, all_windows
from skpd_cli.legacy.wording import ReleasedWording
from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.sample import Sample
from skpd_cli.outcomes.working import WorkingOutcome
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.parts import Draw
from skpd_cli.run.records.derived import PermutationRecord, RegionTest, Series
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.random_streams import RandomStream


class Released:
    notice: str | None = "It keeps its release's procedure. --force fits anew, with one model for all the regions."

    def __init__(self, fit: FitRecord) -> None:
        self.fit = fit
        self._released = ReleasedFit.of(fit)
        self._observed = self._released.observed(fit)
        self.settings = self._released.settings
        self.wording = ReleasedWording(fit, self._released)

    def meant(self, options: Options) -> Options:
        """The command that made the fit still means it, unless it asks for what came later."""
        if self.fit.format_version < 3:
            options = replace(options, transform=options.transform or "none")
        return replace(options, extent=options.extent or "blocks") if self.fit.format_version == 1 else options

    def with_sampler(self, run: RunFolder, series: Series) -> Series:
        return samplers.with_sampler(run, self.fit, series)

    def design(self, series: Series, cohort: Cohort) -> StudyDesign:
        return samplers.design_of(series, cohort)

    def working_for_regions(self, y: np.ndarray, sample: Sample) -> WorkingOutcome:
        choice = self._released.working_model_for_regions
        return (
            self.fit.working(y, sample)
            if choice is None
            else WorkingOutcome.of(self.settings.family, sample, y, choice)
        )

    def region_nulls(
        self, series: Series, cohort: Cohort, arrays: Mapping[str, np.ndarray], procedure: Procedure, y: np.ndarray
    ) -> Callable[[range, list[Draw]], list[Draw]]:
        """The best window's statistic in each round of the elimination, and the z of each mirror image."""
        fit = self.fit
        is_flexible = self.settings.flexible_covariates
        null = DiffuseNull(procedure, y, arrays["region_scores"], is_flexible, series.sampler == "matched")
        mirrors = []
        if self._observed.mirrors:
            frame = Frame.of(cohort.recipe.target.affine, is_mni(cohort.record.space))
            mirrors = mirror_tests(null, frame, arrays["labels"], [region.sign for region in fit.regions])
        order = [weakest.region for weakest in self._observed.eliminations]
        others = [order[k + 1 :] for k in range(len(order))]
        scans = list(thread_map(partial(NullScan, null, all_windows(procedure)), others, procedure.jobs))

        def maxima(scan: NullScan, indices: range) -> list[float]:
            batches = in_batches(indices)
            return [
                value for batch in batches for value in scan.maxima(specificity_generators(series.seed, batch), BATCH)
            ]

        def complete(indices: range, draws: list[Draw]) -> list[Draw]:
            rounds = [maxima(scan, indices) for scan in scans]
            return [
                replace(
                    draw,
                    specific=[values[k] for values in rounds],
                    mirrors=[test.null_z(RandomStream.MIRRORS.generator(series.seed, index)) for test in mirrors]
                    or None,
                )
                for k, (index, draw) in enumerate(zip(indices, draws, strict=True))
            ]

        return complete

    def region_tests(self, series: Series, draws: Sequence[Draw]) -> list[RegionTest]:
        observed = replace(self._observed, guards_rounds=series.sampler == "matched")
        specific_nulls = [[(draw.specific or [])[k] for draw in draws] for k in range(len(observed.eliminations))]
        mirror_nulls = [[(draw.mirrors or [])[k] for draw in draws] for k in range(len(observed.mirrors))]
        found = PValues.of(observed, [draw.value for draw in draws], specific_nulls, mirror_nulls)
        return [
            replace(
                RegionTest.of(region, found.p_fwe[k], found.p_specific.get(k), len(draws)),
                other_side="n/a" if self.settings.further_regions and found.p_specific else None,
                p_mirror=found.p_mirror.get(k),
                p_sides=found.p_sides.get(k),
            )
            for k, region in enumerate(self.fit.regions)
        ]

    def specific_null(self, draws: Sequence[Draw]) -> list[float] | None:
        """There is no single one."""
        return None

    def judged(self, record: PermutationRecord, alpha: float) -> PermutationRecord:
        regions = [
            test
            if test.p_mirror is None or test.p_sides is None
            else replace(test, other_side=other_side(test.p_mirror, test.p_sides, alpha))
            for test in record.regions
        ]
        return replace(record, regions=regions).judged(alpha)

    def drawn_outlines(self, arrays: Mapping[str, np.ndarray], label: int) -> np.ndarray | None:
        """They were stored as matrices Q: the voxel v lies inside if (v, 1) Q (v, 1)ᵀ < 1."""
        forms = arrays.get(f"outlines_{label}")
        if forms is None:
            return None
        reach = (arrays["labels"] == label) | (arrays["probability"] > 0)
        points = np.column_stack([np.argwhere(reach), np.ones(np.count_nonzero(reach))])
        products = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1)
        voxels, numbers = np.nonzero(products @ forms.reshape(len(forms), -1).T < 1)
        return np.array([numbers, np.flatnonzero(reach)[voxels]])
