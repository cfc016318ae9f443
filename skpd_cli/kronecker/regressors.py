"""The columns among which the Lasso selects."""

from dataclasses import dataclass, replace

import numpy as np

from skpd_cli.outcomes.sample import Sample

_NEGLIGIBLE = 1e-4  # blocks whose spread is under this share of the largest are never chosen
_FLOOR = 0.5  # no column is scaled up as if its spread were under this share of the median


@dataclass(frozen=True)
class Regressors:
    """(columns, n) float32 values, and the factor by which the Lasso sees each column."""

    values: np.ndarray
    gain: np.ndarray
    gram: np.ndarray | None = None  # of the columns as `gram_sample` whitens them; it spares reading the values
    gram_sample: Sample | None = None

    @classmethod
    def standardised(cls, values: np.ndarray, sample: Sample) -> "Regressors":
        """Unit variance, with a floor: a block that differs in a handful of subjects cannot win."""
        spread = np.sqrt(sample.variances(values))
        usable = spread > _NEGLIGIBLE * spread.max()
        if not usable.any():
            return cls(values, np.zeros(len(values)))
        return cls(values, usable / np.maximum(spread, _FLOOR * np.median(spread[usable])))

    def with_gram(self, sample: Sample) -> "Regressors":
        """For least squares, on a sample without held-out subjects."""
        values = sample.design.centre(self.values)
        along = (values @ sample.basis.astype(np.float32)).astype(float)
        gram = (values @ values.T - along @ along.T) * np.outer(self.gain, self.gain)
        return replace(self, gram=gram.astype(np.float32), gram_sample=sample)

    def gradient(self, residual: np.ndarray) -> np.ndarray:
        return self.gain * (self.values @ residual.astype(np.float32))

    def columns(self, chosen: np.ndarray) -> np.ndarray:
        return self.values[chosen] * self.gain[chosen, None]
