"""`power.json`."""

from dataclasses import dataclass

from skpd_cli.inference.power import PlantedRun
from skpd_cli.run.records.fit import Derived
from skpd_cli.system.fields import Count


@dataclass(frozen=True, kw_only=True)
class PowerRow:
    """A row of `power.tsv`. The fields are its columns, in order. The intervals are 95%."""

    n: Count
    r2: float
    radius: float
    runs: Count
    found: float  # the share of runs in which a specific region overlaps the planted one
    found_low: float
    found_high: float
    dice: float  # the mean overlap of all specific regions with the planted one, 0 if there is none
    dice_low: float
    dice_high: float
    false: float  # the share of runs with a specific region elsewhere
    false_low: float
    false_high: float


@dataclass(frozen=True, kw_only=True)
class PowerRecord(Derived):
    """`power.json`"""

    remedy = "Delete it, and run `skpd power` again."

    n_subjects: Count  # in the cohort
    seed: int
    alpha: float
    unit: str  # of the radii
    rows: list[PowerRow]  # of the last command that finished
    runs: list[PlantedRun]  # all that have been made, for the next command to use again
