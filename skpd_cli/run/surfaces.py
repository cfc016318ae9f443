"""Maps on a surface as the project writes them: as GIFTI, and in the format that the study came in."""

from collections.abc import Iterator
from colorsys import hsv_to_rgb
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from skpd_cli.cohort.surfaces.cifti import CIFTI_STRUCTURES
from skpd_cli.cohort.surfaces.files import CIFTI, FREESURFER, GIFTI, STRUCTURES
from skpd_cli.domain.mesh import Cortex
from skpd_cli.system.files import atomic, write_bytes

_LABELS = "regions"  # the one map whose values are labels
_GOLDEN = 0.618  # of the circle of hues, from one label to the next


def spellings(volume: Path, sides: str, format: str = GIFTI) -> list[Path]:
    """The files that stand in a volume's place."""
    return [path for path, _ in _files(volume, sides, format)]


def _files(volume: Path, sides: str, format: str) -> Iterator[tuple[Path, str]]:
    """Each with its hemispheres."""
    stem = volume.name.removesuffix(".nii.gz")
    is_labels = stem == _LABELS
    for side in sides:
        yield volume.with_name(f"{stem}_hemi-{side}.{'label' if is_labels else 'func'}.gii"), side
        for ending in ("mgh", "annot")[: 1 + is_labels] if format == FREESURFER else ():
            yield volume.with_name(f"{side.lower()}h.{stem}.{ending}"), side
    if format == CIFTI:
        yield volume.with_name(f"{stem}.{'dlabel' if is_labels else 'dscalar'}.nii"), sides


def write_surface(volume: Path, values: np.ndarray, cortex: Cortex, format: str = GIFTI) -> None:
    name = volume.name.removesuffix(".nii.gz")
    table = _label_table(int(values.max())) if name == _LABELS else None
    for path, sides in _files(volume, cortex.sides, format):
        own = values[cortex.mesh.side(sides[0])]
        if path.suffix == ".gii":
            write_bytes(path, _gifti(own, sides, name, table).to_bytes())
        elif path.suffix == ".nii":
            write_bytes(path, _cifti(values, cortex, name, table).to_bytes())
        elif table is None or path.suffix == ".mgh":
            write_bytes(path, nib.MGHImage(own.astype(np.float32)[:, None, None], np.eye(4)).to_bytes())
        else:
            names, colours = zip(*table.values(), strict=True)
            rows = np.rint(255 * np.array(colours)).astype(int) * [1, 1, 1, 0]
            with atomic(path) as scratch:
                nib.freesurfer.write_annot(scratch, own.astype(np.int32), rows, ["unknown", *names[1:]])


LabelTable = dict[int, tuple[str, tuple[float, ...]]]


def _label_table(count: int) -> LabelTable:
    """Workbench knows the unlabelled by the name `???`. FreeSurfer tells labels apart by their colours."""
    regions = {k: (f"region {k}", (*hsv_to_rgb((k - 1) * _GOLDEN % 1, 0.85, 0.95), 1.0)) for k in range(1, count + 1)}
    return {0: ("???", (0.1, 0.02, 0.1, 0.0)), **regions}


def _gifti(values: np.ndarray, side: str, name: str, table: LabelTable | None) -> nib.GiftiImage:
    image = nib.GiftiImage(meta=nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=STRUCTURES[side]))
    for key, (title, colour) in (table or {}).items():
        label: Any = nib.gifti.GiftiLabel(key, *colour)
        label.label = title
        image.labeltable.labels.append(label)
    data, intent = (values.astype(np.int32), "label") if table else (values.astype(np.float32), "none")
    array = nib.gifti.GiftiDataArray(data, intent, meta={"Name": name})
    array.coordsys = None  # only a mesh has one
    image.add_gifti_data_array(array)
    return image


def _cifti(values: np.ndarray, cortex: Cortex, name: str, table: LabelTable | None) -> nib.Cifti2Image:
    mesh = cortex.mesh
    axis = nib.cifti2.BrainModelAxis
    first, *second = (axis.from_mask(mesh.cortex[mesh.side(side)], CIFTI_STRUCTURES[side]) for side in cortex.sides)
    maps = nib.cifti2.LabelAxis([name], [table]) if table else nib.cifti2.ScalarAxis([name])
    image = nib.Cifti2Image(values[None, cortex.vertices].astype(np.float32), (maps, sum(second, first)))
    image.nifti_header.set_intent("ConnDenseLabel" if table else "ConnDenseScalar")
    return image
