"""A fit with whatever has been learned about it since, and the region table that they make."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Self, TypeVar

from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.parts import Parts
from skpd_cli.run.record import plain
from skpd_cli.run.records import (
    AnatomyRecord,
    Derived,
    FitRecord,
    PermutationRecord,
    RedetectionRecord,
    RegionRow,
    Series,
    SeriesResult,
)
from skpd_cli.run.tables import format_table
from skpd_cli.system.errors import DamagedError, InputError
from skpd_cli.system.files import write_text

Kind = TypeVar("Kind", bound=Derived)
EFFECT_COLUMNS = [f"{name}{end}" for name in ("effect", "variance_added") for end in ("", "_low", "_high")]
_COLUMNS = {own.name: own.metadata.get("optional", False) for own in fields(RegionRow)}


def current(kind: type[Kind], path: Path, fit: FitRecord, strict: bool = False) -> Kind | None:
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
        groups = cohort.strata_key(test.within)
    except DamagedError:
        raise
    except InputError:
        return False
    return Series(test.fit, test.method, test.seed, test.within, groups, test.sampler).key == test.key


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
        )

    @property
    def columns(self) -> list[str]:
        test, has_probability = self.permutation, self.fit.has_probability
        present = {
            "p_fwe": test is not None,
            "redetection_rate": self.redetection is not None,
            "label": self.anatomy is not None,
            "p_specific": test is not None and test.verdict is not None,
            "replication": test is not None and test.verdict is not None,
            "volume_low": has_probability,
            "volume_high": has_probability,
            "status": self.fit.settings.background,
        } | dict.fromkeys(EFFECT_COLUMNS, self.fit.has_effects)
        return [name for name, optional in _COLUMNS.items() if not optional or present[name]]

    @property
    def rows(self) -> list[RegionRow]:
        rows = []
        for k, region in enumerate(self.fit.regions):
            row = RegionRow(**{name: getattr(region, name) for name, optional in _COLUMNS.items() if not optional})
            if region.volume_mm3_interval is not None:
                row = replace(row, volume_low=region.volume_mm3_interval[0], volume_high=region.volume_mm3_interval[1])
            if (effect := region.effect_interval) is not None and (added := region.variance_added_interval) is not None:
                row = replace(row, effect=region.effect, effect_low=effect[0], effect_high=effect[1])
                row = replace(
                    row, variance_added=region.variance_added, variance_added_low=added[0], variance_added_high=added[1]
                )
            if self.fit.settings.background:
                row = replace(row, status="candidate")
            if self.permutation is not None:
                test = self.permutation.regions[k]
                status = "specific" if self.permutation.is_specific(test) else row.status
                row = replace(
                    row, p_fwe=test.p_fwe, p_specific=test.p_specific, replication=test.replication, status=status
                )
            if self.redetection is not None:
                row = replace(row, redetection_rate=self.redetection.regions[k].redetection_rate)
            if self.anatomy is not None:
                row = replace(row, label=self.anatomy.regions[k].label)
            rows.append(row)
        return rows

    @property
    def table(self) -> str:
        return format_table(self.columns, plain(self.rows))

    def write_table(self, path: Path) -> None:
        write_text(path, self.table)
