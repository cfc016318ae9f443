"""A fit with whatever has been learned about it since, and the region table that they make."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self, TypeVar

from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.parts import Parts
from skpd_cli.run.questions import Answers
from skpd_cli.run.record import plain
from skpd_cli.run.records.derived import (
    AnatomyRecord,
    PermutationRecord,
    RedetectionRecord,
    RegionRow,
    Series,
    SeriesResult,
)
from skpd_cli.run.records.fit import Derived, FitRecord
from skpd_cli.run.records.power import PowerRecord
from skpd_cli.run.tables import format_table
from skpd_cli.system.errors import DamagedError, InputError
from skpd_cli.system.files import write_text

FromFit = TypeVar("FromFit", bound=Derived)
_FIRST_COLUMNS = [column.name for column in fields(RegionRow) if not column.metadata.get("optional")]
_FURTHER_COLUMNS = ("effect", "variance_added", "n_affected", "chance", "hemisphere", "vertex", "area_mm2")


def current(kind: type[FromFit], path: Path, fit: FitRecord, strict: bool = False) -> FromFit | None:
    """None if it was made from another fit; unless `strict`, also if it is damaged or someone else's."""
    record = kind.read(path) if strict else kind.read_if_sound(path)
    if record is None or record.fit != fit.fingerprint:
        return None
    if strict and not record.suits(fit):
        raise DamagedError(f"{path} is damaged (it does not list the fit's regions). {kind.remedy}")
    return record if record.suits(fit) else None


def has_same_strata(test: SeriesResult, cohort: Cohort) -> bool:
    """A table can change the column of `--within` and leave the fit as it is."""
    try:
        strata = cohort.strata_key(test.within)
    except DamagedError:
        raise
    except InputError:
        return False
    return Series(test.fit, test.method, test.seed, test.within, strata, test.sampler).key == test.key


def tested_fits(run: RunFolder) -> set[str]:
    """The fingerprints that the folder's tests and export name: what is left of a lost `fit.json`."""
    records = map(Derived.read_if_sound, (run.permutation, run.redetection, run.anatomy, run.export_record))
    return {record.fit for record in records if record} | {plan.series.fit for plan in Parts(run).plans()}


@dataclass(frozen=True)
class Results:
    fit: FitRecord
    permutation: PermutationRecord | None = None
    redetection: RedetectionRecord | None = None
    anatomy: AnatomyRecord | None = None
    power: PowerRecord | None = None

    @classmethod
    def read(cls, run: RunFolder, cohort: Cohort, fit: FitRecord, strict: bool = False) -> Self:
        """What is stale is left out. So is a damaged test, unless `strict`."""
        permutation = current(PermutationRecord, run.permutation, fit, strict)
        redetection = current(RedetectionRecord, run.redetection, fit, strict)
        return cls(
            fit,
            permutation if permutation is not None and has_same_strata(permutation, cohort) else None,
            redetection if redetection is not None and has_same_strata(redetection, cohort) else None,
            current(AnatomyRecord, run.anatomy, fit),
            current(PowerRecord, run.power_record, fit),
        )

    @property
    def columns(self) -> list[str]:
        has_verdict = self.permutation is not None and self.permutation.verdict is not None
        present = {
            ("p_fwe",): self.permutation is not None,
            ("redetection_rate",): self.redetection is not None,
            ("label",): self.anatomy is not None,
            ("p_specific", "replication"): has_verdict,
            ("volume_low", "volume_high"): self.fit.has_probability and not self.fit.surface,
            ("hemisphere", "vertex", "area_mm2"): self.fit.surface,
            ("area_low", "area_high"): self.fit.has_probability and self.fit.surface,
            ("status",): self.fit.has_background,
            ("effect", "effect_low", "effect_high"): self.fit.has_effects,
            ("variance_added", "variance_added_low", "variance_added_high"): self.fit.has_effects,
            ("n_affected",): self.fit.lesions,
            ("other_side",): has_verdict and self.fit.format_version > 2,
            ("chance", "tested_with"): self.fit.procedure == "posterior",
            ("higher_in",): self.fit.classes and self.fit.procedure,
        }
        absent = {name for names in present if not present[names] for name in names}
        return [column.name for column in fields(RegionRow) if column.name not in absent]

    @property
    def rows(self) -> list[RegionRow]:
        rows = []
        for k, region in enumerate(self.fit.regions):
            row = {name: getattr(region, name) for name in (*_FIRST_COLUMNS, *_FURTHER_COLUMNS)}
            row["area_low"], row["area_high"] = region.area_mm2_interval or (None, None)
            row["tested_with"] = region.counterpart if region.two_sided else None
            row["volume_low"], row["volume_high"] = region.volume_mm3_interval or (None, None)
            row["effect_low"], row["effect_high"] = region.effect_interval or (None, None)
            row["variance_added_low"], row["variance_added_high"] = region.variance_added_interval or (None, None)
            if self.fit.classes and self.fit.procedure:
                row["higher_in"] = self.fit.classes[region.sign > 0]
            row["status"] = "candidate" if self.fit.has_background else None
            if self.permutation is not None:
                test = self.permutation.regions[k]
                row.update(p_fwe=test.p_fwe, p_specific=test.p_specific, replication=test.replication)
                row["other_side"] = test.other_side
                if self.permutation.is_specific(test):
                    row["status"] = "specific"
            if self.redetection is not None:
                row["redetection_rate"] = self.redetection.regions[k].redetection_rate
            if self.anatomy is not None:
                row["label"] = self.anatomy.regions[k].label
            rows.append(RegionRow(**row))
        return rows

    @property
    def table(self) -> str:
        return format_table(self.columns, plain(self.rows))

    def write_table(self, path: Path) -> None:
        write_text(path, self.table)

    @property
    def answers(self) -> Answers:
        return Answers(self.fit, self.permutation)

    def write_tables(self, run: RunFolder) -> None:
        """All that a test adds to."""
        self.write_table(run.regions)
        self.answers.write(run.named, run.differences)
