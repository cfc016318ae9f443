"""The options of a fit, the presets, and the settings that they come to for images of a given shape."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite, prod
from numbers import Integral, Real
from typing import Any

from skpd_cli.domain.cells import Sizes
from skpd_cli.domain.mesh import Mesh
from skpd_cli.kronecker.rearrange import BlockGrid, shifted_grids
from skpd_cli.kronecker.solvers.base import Solver
from skpd_cli.kronecker.solvers.nonlinear import NonlinearSolver
from skpd_cli.kronecker.solvers.paper import PaperSolver
from skpd_cli.kronecker.solvers.path import PathSolver
from skpd_cli.kronecker.terms import ACTIVATIONS
from skpd_cli.outcomes.families import FAMILIES, family_named
from skpd_cli.system.errors import InputError

MIN_SUBJECTS = 10
_POOL_ABOVE = 256  # a preset that pools learns a dictionary of more voxels than this on cells of two voxels a side
_MAX_DICTIONARY = 8192
_MAX_GRIDS = 4096


@dataclass(frozen=True)
class Preset:
    """What options left at None come to."""

    solver: type[Solver]
    dictionary: str
    adjust: str
    shifts: bool
    pools: bool
    adapts: bool  # to the outcome: its scale, its curves in the covariates, and uneven noise


PRESETS = {
    "default": Preset(PathSolver, dictionary="smooth", adjust="both", shifts=True, pools=True, adapts=True),
    "paper": Preset(PaperSolver, dictionary="ols", adjust="outcome", shifts=False, pools=False, adapts=False),
}
_CHOICES = {
    "preset": tuple(PRESETS),
    "dictionary": ("smooth", "ols", "flat", None),
    "criterion": ("bic", "cv"),
    "activation": tuple(ACTIVATIONS),
    "family": FAMILIES,
    "adjust": ("both", "outcome", None),
    "extent": ("auto", "blocks", None),
    "transform": ("auto", "none", "ranks", "log", None),
}


def _solver_for(preset: str, activation: str) -> type[Solver]:
    return PRESETS[preset].solver if activation == "identity" else NonlinearSolver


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
    transform: str | None = None

    @property
    def chosen_extent(self) -> str:
        """A model without a posterior has only its blocks."""
        return (self.extent or "auto") if _solver_for(self.preset, self.activation).has_posterior else "blocks"

    def check(self) -> None:
        """Refuse what is wrong whatever the images are."""
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value not in choices:
                raise InputError(f"--{name} must be one of {', '.join(filter(None, choices))}, not {value!r}.")
        for size in _sequence(self.block):
            _require_whole("block", size, 1)
        _require_whole("seed", self.seed, 0)
        for name in ("shifts", "cell"):
            if getattr(self, name) is not None:
                _require_whole(name, getattr(self, name), 1)
        if self.rank not in (None, "auto"):
            _require_whole("rank", self.rank, 1, ", or auto")
        if not (_finite(self.hard_threshold) and self.hard_threshold >= 0):
            raise InputError(f"--hard-threshold must be 0 or more, not {self.hard_threshold!r}.")
        if self.lam is not None and not all(_finite(lam) and lam > 0 for lam in _sequence(self.lam) or [0]):
            raise InputError(f"--lambda must be above 0, not {self.lam!r}.")
        if self.dictionary == "flat" and self.rank not in (None, 1, "auto"):
            raise InputError("--dictionary flat has one term only. Drop --rank, or choose another dictionary.")
        _solver_for(self.preset, self.activation).check(self)
        if self.adjust == "outcome" and not family_named(self.family).least_squares:
            raise InputError(
                f"--adjust outcome needs a continuous outcome; with --family {self.family} the covariates are "
                "unpenalised terms. Use --adjust both."
            )
        if self.transform in ("ranks", "log") and not family_named(self.family).is_continuous:
            raise InputError(f"--transform {self.transform} needs a continuous outcome. Drop it, or drop --family.")

    def resolve(self, shape: Sizes, mesh: Mesh | None = None) -> "Settings":
        self.check()
        if mesh is not None:
            return self._on_surface().resolve(mesh.binning.shape)
        preset = PRESETS[self.preset]
        solver = _solver_for(self.preset, self.activation)
        block = self._block(shape)
        tiled = [width < size for width, size in zip(block, shape, strict=True)]
        shifts = int(self.shifts or (solver.default_shifts(sum(tiled)) if preset.shifts else 1))
        rank = 1 if self.dictionary == "flat" else self.rank or solver.default_rank
        settings = Settings(
            preset=self.preset,
            block=block,
            rank="auto" if rank == "auto" else int(rank),
            texture_terms=self.rank is None and solver.finds_textures,
            shifts=shifts,
            dictionary=self.dictionary or preset.dictionary,
            cell=self._cell(block, tiled, shifts),
            lam=tuple(sorted({float(lam) for lam in _sequence(self.lam)}, reverse=True)),
            criterion=self.criterion,
            hard_threshold=float(self.hard_threshold),
            activation=self.activation,
            family=self.family,
            adjust=self.adjust or (preset.adjust if family_named(self.family).least_squares else "both"),
            seed=int(self.seed),
            extent=self.chosen_extent,
            transform=self._transform(),
        )
        settings.check_size(shape)
        return settings

    def _on_surface(self) -> "Options":
        """A surface's cells are two voxels wide already. Each block cuts it otherwise, so they share no texture."""
        if self.cell is not None or len(_sequence(self.block)) > 1:
            raise InputError(
                "On a surface, --block is one size, in steps of 2 mm, and there is no --cell. Change that."
            )
        is_plain = _solver_for(self.preset, self.activation) is PathSolver and self.rank in (None, 1)
        dictionary = self.dictionary or ("flat" if is_plain else None)
        return replace(self, block=max(_sequence(self.block)[0] // 2, 1), cell=1, dictionary=dictionary)

    def _transform(self) -> str:
        """The nonlinear model is there to fit the outcome on its own scale."""
        if not family_named(self.family).is_continuous:
            return "none"
        automatic = PRESETS[self.preset].adapts and _solver_for(self.preset, self.activation).linear
        return self.transform or family_named(self.family).default_transform or ("auto" if automatic else "none")

    def _block(self, shape: Sizes) -> Sizes:
        widths = _sequence(self.block)
        if len(widths) not in (1, len(shape)):
            raise InputError(
                f"--block has {len(widths)} sizes but the images have {len(shape)} axes {shape}. "
                "Give one size, or one for each axis."
            )
        widths *= len(shape) // len(widths)
        return tuple(min(int(width), size) for width, size in zip(widths, shape, strict=True))

    def _cell(self, block: Sizes, tiled: list[bool], shifts: int) -> Sizes:
        """`tiled` are the axes that have several blocks. There a block must keep a cell for each shift."""
        axes = list(zip(block, tiled, strict=True))
        if self.cell is None:
            pooled = PRESETS[self.preset].pools and prod(block) > _POOL_ABOVE
            halved = [pooled and width % 2 == 0 and (not several or width // 2 >= shifts) for width, several in axes]
            return tuple(2 if halve else 1 for halve in halved)
        if any(width % self.cell for width, several in axes if several):
            raise InputError(f"--cell {self.cell} must divide the block {block}. Change --cell or --block.")
        return tuple(1 if width % self.cell else int(self.cell) for width in block)


@dataclass(frozen=True)
class Settings:
    """Options with every choice made. `block` and `cell` are in voxels; an empty `lam` means tuned."""

    preset: str
    block: Sizes
    rank: int | str
    texture_terms: bool  # whether a first dictionary with next to no mean may get further terms, by BIC
    shifts: int
    dictionary: str
    cell: Sizes
    lam: tuple[float, ...]
    criterion: str
    hard_threshold: float
    activation: str
    family: str
    adjust: str
    seed: int
    extent: str = "blocks"
    transform: str = "none"  # as it was asked for, so it may be "auto"

    @property
    def solver(self) -> Solver:
        return _solver_for(self.preset, self.activation)(self)

    @property
    def adapts(self) -> bool:
        return PRESETS[self.preset].adapts

    @property
    def dictionary_size(self) -> int:
        return prod(self.block) // prod(self.cell)

    @property
    def max_rank(self) -> int:
        most = self.solver.auto_rank if self.rank == "auto" else int(self.rank)
        return min(most, self.dictionary_size) if self.solver.linear else most

    def grids(self, shape: Sizes) -> list[BlockGrid]:
        """The block grids, in units of cells, for images of `shape` voxels."""
        cells = tuple(-(-size // cell) for size, cell in zip(shape, self.cell, strict=True))
        block = tuple(width // cell for width, cell in zip(self.block, self.cell, strict=True))
        return shifted_grids(cells, block, min(self.shifts, max(block)))

    def check_size(self, shape: Sizes) -> None:
        if self.dictionary != "flat" and self.dictionary_size * self.max_rank > _MAX_DICTIONARY:
            raise InputError(
                f"Blocks of {self.block} make a dictionary of {self.dictionary_size * self.max_rank:,} numbers; "
                f"the limit is {_MAX_DICTIONARY:,}. Use a smaller --block or --rank, or a larger --cell."
            )
        offsets = [min(self.shifts, width) for width, size in zip(self.block, shape, strict=True) if width < size]
        if prod(offsets) > _MAX_GRIDS:
            raise InputError(f"--shifts {self.shifts} makes over {_MAX_GRIDS:,} grids. Use fewer shifts.")

    def suits(self, n: int, covariates: int) -> bool:
        """Whether `n` subjects can determine the dictionary."""
        return self.dictionary != "ols" or not self.solver.linear or n > self._unknowns + covariates + 1

    @property
    def _unknowns(self) -> int:
        return self.dictionary_size * (1 if self.rank == "auto" else self.max_rank)

    def check_subjects(self, n: int, covariates: int, where: str = "") -> None:
        if not self.suits(n, covariates):
            raise InputError(
                f"Too few subjects for a least-squares dictionary: it has {self._unknowns:,} numbers (block "
                f"{'×'.join(map(str, self.block))}) and there are {n:,} subjects{where}. Use a smaller --block or "
                f"--rank, --dictionary smooth, or the default preset{', or --cv 0' if where else ''}."
            )


def _require_whole(name: str, value: Any, least: int, otherwise: str = "") -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"--{name} must be a whole number from {least}{otherwise}, not {value!r}.")


def _sequence(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]


def _finite(value: Any) -> bool:
    return isinstance(value, Real) and isfinite(value)
