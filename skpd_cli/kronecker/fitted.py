"""A fitted model in voxels: every A and B, and prediction for new images. Pickled estimators name these classes."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import prod

import numpy as np

from skpd_cli.domain.cells import BinnedCells, Binning, unpool
from skpd_cli.kronecker.prediction import Blend
from skpd_cli.kronecker.procedure import Procedure, Result
from skpd_cli.kronecker.rearrange import BlockGrid
from skpd_cli.kronecker.terms import ACTIVATIONS


@dataclass(frozen=True)
class Factors:
    """One grid's terms: `a` and `bias` are (R, *blocks along each axis), `b` is (R, *block)."""

    grid: BlockGrid
    a: np.ndarray
    b: np.ndarray
    bias: np.ndarray

    def image(self, terms: slice = slice(None)) -> np.ndarray:
        """Σ Aᵣ ⊗ Bᵣ, cropped to the image."""
        return self.grid.restore(_rows(self.a[terms]).T @ _rows(self.b[terms]))

    def contribution(self, centred: np.ndarray, activation: str) -> float:
        responses = _rows(self.b) @ self.grid.rearrange(centred).T + _rows(self.bias)
        return float((_rows(self.a) * ACTIVATIONS[activation](responses)).sum())


@dataclass(frozen=True)
class Model:
    """Linear: intercept + ⟨X, coef⟩ + covariates. Nonlinear: the activations see X − mean in place of X."""

    factors: list[Factors]
    activation: str
    intercept: float
    covariate_coef: np.ndarray
    mean: np.ndarray
    support: np.ndarray
    binning: Binning | None = None  # from a surface's vertices to the lattice of the factors

    @classmethod
    def from_result(cls, procedure: Procedure, result: Result) -> "Model":
        cells = procedure.cells
        settings = procedure.settings
        factors = []
        for blocks, terms in zip(procedure.blocks, result.terms, strict=True):
            offset = tuple(k * c for k, c in zip(blocks.grid.offset, cells.cell, strict=True))
            grid = BlockGrid(cells.support.shape, settings.block, offset)
            a, bias = np.zeros((2, terms.rank, prod(grid.counts)))
            b = terms.b.T.reshape(terms.rank, *blocks.grid.block)
            a[:, blocks.index[terms.blocks]] = terms.a.T
            if terms.bias is not None:
                bias[:, blocks.index[terms.blocks]] = terms.bias.T
            b = unpool(b, (1, *cells.cell), (terms.rank, *settings.block))
            factors.append(Factors(grid, a.reshape(-1, *grid.counts), b, bias.reshape(-1, *grid.counts)))
        images = cells.image_mean, cells.image_support, cells.binning if isinstance(cells, BinnedCells) else None
        model = cls(factors, settings.activation, float(result.gamma[0]), result.gamma[1:], *images)
        if model.is_linear:
            return replace(model, intercept=model.intercept - float(np.vdot(model.coef, model.mean)))
        return model

    @property
    def is_linear(self) -> bool:
        return self.activation == "identity"

    @property
    def rank(self) -> int:
        return max(len(factors.a) for factors in self.factors)

    @cached_property
    def coef(self) -> np.ndarray:
        return self._mean_image(slice(None))

    def term(self, index: int) -> np.ndarray:
        """One term's share of `coef`, counted from 0."""
        return self._mean_image(slice(index, index + 1))

    def _mean_image(self, terms: slice) -> np.ndarray:
        total = np.zeros(self.support.shape)
        for factors in self.factors:
            if len(factors.a):
                image = factors.image(terms)
                total += image if self.binning is None else self.binning.as_image(image)
        return total * self.support / len(self.factors)

    def from_image(self, image: np.ndarray) -> float:
        """The linear predictor without the covariates' part."""
        if self.is_linear:
            return self.intercept + float(np.vdot(self.coef, image))
        centred = (image - self.mean) * self.support
        centred = centred if self.binning is None else self.binning.sums(centred)
        contributions = [factors.contribution(centred, self.activation) for factors in self.factors]
        return self.intercept + float(np.mean(contributions))

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)[1:-1]}
        if self.binning is not None:
            arrays |= {"lattice": np.array(self.binning.shape), "bins": self.binning.bins}
        arrays["offsets"] = np.array([factors.grid.offset for factors in self.factors])
        for k, factors in enumerate(self.factors):
            arrays |= {f"A_{k}": factors.a, f"B_{k}": factors.b, f"bias_{k}": factors.bias}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Model":
        support = arrays["support"]
        binning = Binning(tuple(arrays["lattice"].tolist()), arrays["bins"]) if "bins" in arrays else None
        shape = (binning or support).shape
        factors = []
        for k, offset in enumerate(arrays["offsets"].tolist()):
            a, b, bias = (arrays[f"{name}_{k}"] for name in ("A", "B", "bias"))
            factors.append(Factors(BlockGrid(shape, b.shape[1:], tuple(offset)), a, b, bias))
        activation = str(arrays["activation"])
        images = arrays["mean"], support, binning
        return cls(factors, activation, float(arrays["intercept"]), arrays["covariate_coef"], *images)


@dataclass(frozen=True)
class WithBackground:
    """The regions and the background together: intercept + ⟨X, coef⟩ + covariates."""

    coef: np.ndarray
    intercept: float
    covariate_coef: np.ndarray
    share: float | None = None  # how much of SKPD's coefficients `coef` holds; the rest is the background's

    @classmethod
    def from_blend(cls, procedure: Procedure, model: Model, blend: Blend) -> "WithBackground":
        cells = procedure.cells
        weights = np.zeros(len(cells.values))
        for kernel, dual in zip(procedure.background.kernels, blend.duals, strict=True):
            weights += kernel.weights(dual)
        coef = blend.share * model.coef + cells.spread(weights)
        return cls(coef, float(blend.gamma[0] - np.vdot(coef, model.mean)), blend.gamma[1:], blend.share)

    def from_image(self, image: np.ndarray) -> float:
        return self.intercept + float(np.vdot(self.coef, image))

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {f"both_{field.name}": np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "WithBackground":
        share = float(arrays["both_share"]) if "both_share" in arrays else None
        return cls(arrays["both_coef"], float(arrays["both_intercept"]), arrays["both_covariate_coef"], share)


def _rows(terms: np.ndarray) -> np.ndarray:
    return terms.reshape(len(terms), prod(terms.shape[1:]))
