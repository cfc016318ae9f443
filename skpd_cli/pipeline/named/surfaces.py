"""Masks, weight maps and parcellations on a mesh, as signals."""

import re
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from skpd_cli.cohort.surfaces.parcels import read_marks
from skpd_cli.domain.mesh import Cortex
from skpd_cli.domain.meshes.standard import DESIKAN_WORD, desikan
from skpd_cli.domain.signals import Signals
from skpd_cli.system.errors import InputError

_ENDINGS = re.compile(r"(\.(func|shape|dscalar|dlabel|label|gii|nii|gz|mgh|mgz|annot))+$", re.IGNORECASE)


def read(path: Path, cortex: Cortex) -> Signals:
    """One signal for each area or map of the file."""
    marks = read_marks([path], cortex, "--named")
    stem = _ENDINGS.sub("", path.name)
    if marks.names is not None:
        return _areas(marks.values[0].astype(int), marks.names)
    names = [stem] if len(marks.values) == 1 else [f"{stem} {k + 1}" for k in range(len(marks.values))]
    is_mask = len(np.unique(marks.values)) <= 2
    return Signals.of_weights(names, "mask" if is_mask else "weights", csr_array(marks.values))


def shipped_areas(word: str, cortex: Cortex) -> Signals:
    mesh = cortex.mesh
    if word.lower() != DESIKAN_WORD or not mesh.has_sides:
        other = f"--named {DESIKAN_WORD}, or " if mesh.has_sides else ""
        raise InputError(
            f"--named {word} does not lie on the study's mesh. Give {other}an .annot, .label or dlabel file."
        )
    numbers, names = desikan(mesh)
    return _areas(numbers * cortex.vertices, names)


def _areas(numbers: np.ndarray, names: list[str]) -> Signals:
    """`numbers` count the `names` from 1."""
    present = np.unique(numbers[numbers > 0])
    return Signals.of_weights([names[k - 1] for k in present], "area", csr_array(numbers == present[:, None]))
