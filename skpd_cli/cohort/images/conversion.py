"""What `--normalize-by` and then `--binarize` do to a file's values, before anything else sees them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skpd_cli.cohort.images.space import Space, resample
from skpd_cli.system.errors import InputError


@dataclass(frozen=True)
class Conversion:
    threshold: float | None = None
    reference_name: str | None = None  # of the reference region's file
    reference: np.ndarray | None = None  # true or false, on the images' lattice
    reference_affine: np.ndarray | None = None  # none for arrays

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> Self:
        return replace(self, reference=arrays.get("reference"), reference_affine=arrays.get("reference_affine"))

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"reference": self.reference, "reference_affine": self.reference_affine}
        return {name: values for name, values in arrays.items() if values is not None}

    def apply(self, values: np.ndarray, affine: np.ndarray | None, name: str) -> np.ndarray:
        """What is not finite stays so, since it may mark a gap."""
        if self.reference is not None:
            values = values.astype(np.float32) / np.float32(self._reference_mean(values, affine, name))
        if self.threshold is None:
            return values
        is_finite = np.isfinite(values)
        over = values > self.threshold
        return over if is_finite.all() else np.where(is_finite, over, np.float32("nan"))

    def _reference_mean(self, values: np.ndarray, affine: np.ndarray | None, name: str) -> float:
        """Zeros and NaN are no measurements: a field of view often cuts the cerebellum."""
        assert self.reference is not None
        values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
        measured = (values != 0).astype(np.float32)
        if affine is not None and self.reference_affine is not None:
            own = Space(values.shape, affine)
            region = Space(self.reference.shape, self.reference_affine)
            values, measured = (resample(own.turn_upright(each), own.upright(), region) for each in (values, measured))
        total = values[self.reference].sum(dtype=float)
        if total <= 0:
            raise InputError(
                f"{name} has no positive mean inside --normalize-by {self.reference_name}. Check that the image covers "
                "that region, or leave the subject out."
            )
        return float(total / measured[self.reference].sum(dtype=float))
