"""The options of a fit, and their resolution against the images' shape."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite, prod
from numbers import Integral, Real
from typing import Any

from skpd_cli.model.rearrange import BlockGrid, Shape, shifted_grids
from skpd_cli.system.errors import InputError

MIN_SUBJECTS = 10
LARGE_COHORT = 2000
"""Past this many subjects no n × n matrix is formed, and passes over the images are spared."""
AUTO_RANK = 5
"""The most terms that `rank="auto"` tries where the criterion charges for each dictionary."""
PAPER_RANK = 3
"""The most where it does not, and the number of filters in the nonlinear model."""
_CHOICES = {
    "preset": ("default", "paper"),
    "dictionary": ("smooth", "ols", "flat"),
    "criterion": ("bic", "cv"),
    "activation": ("identity", "relu", "sigmoid"),
    "family": ("gaussian", "binomial"),
    "adjust": ("both", "outcome"),
    "extent": ("auto", "blocks"),
}
_POOL_ABOVE = 256
"""A default dictionary with more voxels than this is learned on cells of two voxels a side."""
_MAX_DICTIONARY = 8192
_MAX_GRIDS = 4096


@dataclass(frozen=True)
class Options:
    """What a user may ask for. None stands for the preset's choice."""

    preset: str = "default"
    block: int | Sequence[int] = 8
    rank: int | str | None = None
    shifts: int | None = None
    dictionary: str | None = None
    cell: int | None = None
    lam: float | Sequence[float] | None = None
    criterion: str = "bic"
    hard_threshold: float = 0.0
    activation: str = "identity"
    family: str = "gaussian"
    adjust: str | None = None
    seed: int = 0
    extent: str | None = None

    @property
    def chosen_extent(self) -> str:
        """The paper preset and the nonlinear model have only their blocks."""
        return (self.extent or "auto") if self.preset != "paper" and self.activation == "identity" else "blocks"

    def check(self) -> None:
        """Refuse what is wrong whatever the images are."""
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value not in choices and not (value is None and name in ("dictionary", "adjust", "extent")):
                raise InputError(f"--{name} must be one of {', '.join(choices)}, not {value!r}.")
        wholes = [("block", size, 1) for size in _sequence(self.block)] + [("seed", self.seed, 0)]
        wholes += [(name, getattr(self, name), 1) for name in ("shifts", "cell") if getattr(self, name) is not None]
        wholes += [] if self.rank in (None, "auto") else [("rank", self.rank, 1)]
        for name, value, least in wholes:
            if not isinstance(value, Integral) or int(value) < least:
                also = ", or auto" if name == "rank" else ""
                raise InputError(f"--{name} must be a whole number from {least}{also}, not {value!r}.")
        if not (_finite(self.hard_threshold) and self.hard_threshold >= 0):
            raise InputError(f"--hard-threshold must be 0 or more, not {self.hard_threshold!r}.")
        if self.lam is not None and not all(_finite(lam) and lam > 0 for lam in _sequence(self.lam) or [0]):
            raise InputError(f"--lambda must be above 0, not {self.lam!r}.")
        if self.dictionary == "flat" and self.rank not in (None, 1, "auto"):
            raise InputError("--dictionary flat has one term only. Drop --rank, or choose another dictionary.")
        if self.activation != "identity" and self.family != "gaussian":
            raise InputError(f"--activation {self.activation} fits continuous outcomes only. Drop it or --family.")
        if self.activation != "identity" and self.dictionary is not None:
            raise InputError(f"--activation {self.activation} learns its own filters. Drop --dictionary.")
        if self.family == "binomial" and self.adjust == "outcome":
            raise InputError(
                "--adjust outcome needs a continuous outcome; with --family binomial the covariates are "
                "unpenalised terms. Use --adjust both."
            )

    def resolve(self, shape: Shape) -> "Settings":
        self.check()
        paper, linear = self.preset == "paper", self.activation == "identity"
        sizes = _sequence(self.block)
        if len(sizes) not in (1, len(shape)):
            raise InputError(
                f"--block has {len(sizes)} sizes but the images have {len(shape)} axes {shape}. "
                "Give one size, or one for each axis."
            )
        block = tuple(min(int(d), s) for d, s in zip(sizes * (len(shape) // len(sizes)), shape, strict=True))
        tiled = [d < s for d, s in zip(block, shape, strict=True)]
        shifts = int(self.shifts or (1 if paper else 4 if linear and sum(tiled) <= 2 else 2))
        if self.cell is None:
            pooled = not paper and prod(block) > _POOL_ABOVE
            cell = tuple(
                2 if pooled and d % 2 == 0 and (not moves or d // 2 >= shifts) else 1
                for d, moves in zip(block, tiled, strict=True)
            )
        else:
            if any(d % self.cell for d, moves in zip(block, tiled, strict=True) if moves):
                raise InputError(f"--cell {self.cell} must divide the block {block}. Change --cell or --block.")
            cell = tuple(1 if d % self.cell else int(self.cell) for d in block)
        rank = self.rank or (1 if linear else PAPER_RANK)
        settings = Settings(
            preset=self.preset,
            block=block,
            rank=1 if self.dictionary == "flat" else "auto" if rank == "auto" else int(rank),
            texture_terms=self.rank is None and linear and not paper,
            shifts=shifts,
            dictionary=self.dictionary or ("ols" if paper else "smooth"),
            cell=cell,
            lam=tuple(sorted({float(lam) for lam in _sequence(self.lam)}, reverse=True)),
            criterion=self.criterion,
            hard_threshold=float(self.hard_threshold),
            activation=self.activation,
            family=self.family,
            adjust=self.adjust or ("outcome" if paper and self.family == "gaussian" else "both"),
            seed=int(self.seed),
            extent=self.chosen_extent,
            background=linear and not paper,
            peak_terms=paper or not linear,  # of no effect there, so that format 1's settings still compare equal
        )
        settings.check_size(shape)
        return settings


@dataclass(frozen=True)
class Settings:
    """Options with every choice made. `block` and `cell` are in voxels; an empty `lam` means tuned."""

    preset: str
    block: Shape
    rank: int | str
    texture_terms: bool
    """Whether a first dictionary with next to no mean may get further terms, by BIC."""
    shifts: int
    dictionary: str
    cell: Shape
    lam: tuple[float, ...]
    criterion: str
    hard_threshold: float
    activation: str
    family: str
    adjust: str
    seed: int
    extent: str = "blocks"
    background: bool = False
    """Whether the diffuse background is fitted, and the regions are tested against it. Not in format 1."""
    peak_terms: bool = True
    """Whether a peaked dictionary counts as a texture too, as it does in fits of format 1."""

    def of_format_1(self) -> "Settings":
        return replace(self, extent="blocks", background=False, peak_terms=True)

    @property
    def is_of_format_1(self) -> bool:
        """Whether this is the default model as run folders of format 1 have it."""
        return self.preset != "paper" and self.activation == "identity" and not self.background

    @property
    def dictionary_size(self) -> int:
        return prod(self.block) // prod(self.cell)

    @property
    def max_rank(self) -> int:
        linear = self.activation == "identity"
        auto = AUTO_RANK if linear and self.preset != "paper" else PAPER_RANK
        most = auto if self.rank == "auto" else int(self.rank)
        return min(most, self.dictionary_size) if linear else most

    def grids(self, shape: Shape) -> list[BlockGrid]:
        """The block grids, in units of cells, for images of `shape` voxels."""
        cells = tuple(-(-s // c) for s, c in zip(shape, self.cell, strict=True))
        block = tuple(d // c for d, c in zip(self.block, self.cell, strict=True))
        return shifted_grids(cells, block, min(self.shifts, max(block)))

    def check_size(self, shape: Shape) -> None:
        if self.dictionary != "flat" and self.dictionary_size * self.max_rank > _MAX_DICTIONARY:
            raise InputError(
                f"Blocks of {self.block} make a dictionary of {self.dictionary_size * self.max_rank:,} numbers; "
                f"the limit is {_MAX_DICTIONARY:,}. Use a smaller --block or --rank, or a larger --cell."
            )
        if prod(min(self.shifts, d) for d, s in zip(self.block, shape, strict=True) if d < s) > _MAX_GRIDS:
            raise InputError(f"--shifts {self.shifts} makes over {_MAX_GRIDS:,} grids. Use fewer shifts.")

    def suits(self, n: int, covariates: int) -> bool:
        """Whether `n` subjects can determine the dictionary."""
        return self.dictionary != "ols" or self.activation != "identity" or n > self._numbers + covariates + 1

    @property
    def _numbers(self) -> int:
        return self.dictionary_size * (1 if self.rank == "auto" else self.max_rank)

    def check_subjects(self, n: int, covariates: int, where: str = "") -> None:
        if not self.suits(n, covariates):
            raise InputError(
                f"Too few subjects for a least-squares dictionary: it has {self._numbers:,} numbers (block "
                f"{'×'.join(map(str, self.block))}) and there are {n:,} subjects{where}. Use a smaller --block or "
                f"--rank, --dictionary smooth, or the default preset{', or --cv 0' if where else ''}."
            )


def _sequence(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]


def _finite(value: Any) -> bool:
    return isinstance(value, Real) and isfinite(value)
