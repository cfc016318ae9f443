"""Results that depend on the images and the sample but not on the outcome, kept for the next score."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from skpd_cli.outcomes.sample import Sample

Kept = TypeVar("Kept")


class Memo:
    """It holds up to `room` results: of each kind and set of training subjects, that for the latest covariates."""

    def __init__(self, room: int = 0, folds_too: bool = True) -> None:
        self.room = room
        self.folds_too = folds_too
        self._kept: dict[Hashable, tuple[Sample, Any]] = {}

    @property
    def awaits_results(self) -> bool:
        """If so, work in another process would be lost to the next score."""
        return self.room > 0 and not self._kept

    def get(self, kind: Hashable, sample: Sample, make: Callable[[], Kept]) -> Kept:
        place = kind, sample.weights.tobytes()
        if place in self._kept and self._kept[place][0].is_like(sample):
            return self._kept[place][1]
        made = make()
        if (place in self._kept or len(self._kept) < self.room) and (self.folds_too or sample.weights.all()):
            self._kept[place] = sample, made
        return made
