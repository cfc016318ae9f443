"""`cohort.json`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from skpd_cli.cohort.left_out import LeftOut
from skpd_cli.cohort.store.image_store import MEND_COHORT, ImageStore
from skpd_cli.cohort.tables.values import Rules
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.domain.mesh import OWN
from skpd_cli.domain.meshes.standard import VERTICES
from skpd_cli.run.record import Record, plain
from skpd_cli.system.fields import Count, optional
from skpd_cli.system.files import fingerprint


@dataclass(frozen=True)
class VoxelGrid:
    shape: Annotated[list[Count], Meta(min_length=1)]
    affine: Annotated[list[Annotated[list[float], Meta(min_length=4, max_length=4)]], Meta(min_length=4, max_length=4)]


@dataclass(frozen=True)
class StoreLink:
    """The run folder that holds the images, from this one and from the root; and its `store_key`."""

    relative: str
    absolute: str
    key: str


@dataclass(frozen=True)
class Score:
    """One of several outcomes, with its run folder inside this one."""

    outcome: str
    folder: Annotated[str, Meta(pattern=r"^[^./][^/]*$")]
    variables_key: str


@dataclass(frozen=True)
class Coverage:
    """What was done where images had no measurement. The shares are of the voxels that vary."""

    ids: list[str]
    left_out: float
    filled: float  # in some of the images


@dataclass(frozen=True)
class SurfaceRecord:
    """A `Cortex`, with its mesh by name."""

    mesh: Annotated[str, Meta(pattern=f"^({'|'.join([*VERTICES, OWN])})$")]
    sides: Annotated[str, Meta(pattern="^(L|R|LR)$")]
    format: str
    has_voxels: bool


@dataclass(frozen=True, kw_only=True)
class CohortRecord(Record):
    """`cohort/cohort.json`"""

    remedy = MEND_COHORT

    fingerprint: str  # of the stored images, the grid and the variables: content alone
    images_key: str  # the image files' stamp
    variables_key: str
    n_subjects: Count
    n_excluded: Count
    table: str
    resampled: bool
    adjust: str | None
    rules: Rules
    outcome: Variable
    covariates: list[Variable]
    input_grid: VoxelGrid
    grid: VoxelGrid
    spatial: bool
    normalize: str
    masked: bool
    images_digest: str  # of the images as stored
    flags: dict[str, list[str]]
    notes: list[str]
    sources_digest: str | None = optional()  # of the image files' bytes
    binarize: float | None = optional()
    normalize_by: str | None = optional()  # the name of the reference region's file
    store: StoreLink | None = optional()
    scores: list[Score] | None = optional()  # with these, the folder has no outcome itself
    where: list[str] | None = optional()
    groups: str | None = optional()
    n_groups: int | None = optional()
    paired: bool | None = optional()  # if so, the groups are subjects, and only differences inside them count
    adjust_total: bool | None = optional()  # if so, the total is the last of the covariates
    min_overlap: int | None = optional()
    coverage: Coverage | None = optional()
    space: str | None = optional()  # what `--space` calls it or, unless that is MNI, the images' names or headers
    study_notes: list[str] | None = optional()  # as `notes`, but of this study and not of the store
    table_key: str | None = optional()  # the `variables_key` before near-identical images were put into groups
    left_out: LeftOut | None = optional()
    surface: SurfaceRecord | None = optional()
    lesions: bool | None = optional()
    cells_only: bool | None = optional()
    first_digest: str | None = optional()
    """Of the images as they were first stored, if storing them again rounded otherwise. It goes on naming them."""

    @property
    def is_array(self) -> bool:
        """Neither a volume in the world nor a surface."""
        return not self.spatial and self.surface is None

    def store_in(self, folder: Path) -> ImageStore:
        return ImageStore(folder, (self.n_subjects, *self.grid.shape), self.images_digest, bool(self.cells_only))

    @property
    def store_key(self) -> str:
        return fingerprint(self.first_digest or self.images_digest, plain(self.grid), self.sources_digest)
