"""What a NIfTI, Analyze or MGZ header says, in millimetres.

Only its fixed part is read. `nibabel.load` would also take in extensions of any claimed size, unpack a whole MGZ to
reach its footer, and refuse `.voi`.
"""

import logging
import re
import warnings
from dataclasses import dataclass
from io import BytesIO
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.freesurfer.mghformat import MGHHeader, header_dtype

from skpd_cli.cohort.images.space import Space
from skpd_cli.cohort.images.streams import BadImageError, VoxelLayout, brief, read_start

PAIR_NAME = re.compile(r"(.*)\.(hdr|img)(\.gz|\.bz2|\.zst|)", re.IGNORECASE | re.DOTALL)
_SINGLE_NAME = re.compile(r".*\.(nii|voi|mgh|mgz)(\.gz|\.bz2|\.zst|)", re.IGNORECASE | re.DOTALL)
_LONGEST_HEADER = 540  # NIfTI-2's
_LONGEST_MAT = 1 << 20
_METRES, _MICRONS = 1, 3  # codes in the low three bits of `xyzt_units`
_CIFTI_INTENTS = range(3000, 3100)
_FORMS_AGREE_MM = 0.5
_OTHER_SPACES = {3: "Talairach", 5: "another template's"}  # Tools also write "scanner" and "aligned" for MNI.


@dataclass(frozen=True)
class Header:
    layout: VoxelLayout
    affine: np.ndarray
    to_mm: float = 1.0  # what the file's coordinates were multiplied by
    side_doubt: str | None = None
    unit_doubt: str | None = None
    space: str | None = None  # if the form code names one other than MNI
    is_cifti: bool = False


def header_and_voxel_files(path: Path) -> tuple[Path, Path]:
    """They are one file unless the image is a `.hdr`/`.img` pair."""
    return _sibling(path, "hdr"), _sibling(path, "img")


def _sibling(path: Path, kind: str) -> Path:
    """Spelt and packed like `path` if there is such a file; otherwise in any way."""
    match = PAIR_NAME.fullmatch(path.name)
    if match is None or match[2].lower() == kind:
        return path
    stem, given, packing = match.groups()
    endings = [f"{kind.upper() if given.isupper() else kind}{packing}"]
    endings += [spell(kind + other) for other in ("", ".gz", ".bz2") for spell in (str.lower, str.upper)]
    choices = [path.with_name(f"{stem}.{ending}") for ending in endings]
    return next((choice for choice in choices if choice.exists()), choices[0])


def read_header(path: Path) -> Header:
    """`path` is the file that holds it."""
    pair = PAIR_NAME.fullmatch(path.name)
    single = _SINGLE_NAME.fullmatch(path.name)
    if not pair and not single:
        raise BadImageError(path, "not a NIfTI, Analyze or MGZ volume; convert it to NIfTI")
    block = read_start(path, _LONGEST_HEADER, verify=bool(pair))
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            if single and single[1].lower() in ("mgh", "mgz"):
                mgh = MGHHeader(block[: header_dtype.itemsize])
                return Header(_layout(mgh), mgh.get_affine().astype(float))
            for kind in (nib.Nifti1Header, nib.Nifti2Header):
                if kind.may_contain_header(block):
                    return _nifti(path, kind(block[: kind.sizeof_hdr]), alone=not pair)
            if pair and nib.Spm2AnalyzeHeader.may_contain_header(block):
                return _analyze(block, _sibling(path, "mat"))
            raise ValueError("it does not begin with such a header")
    except BadImageError:
        raise
    except Exception as error:
        read_start(path, 0, verify=True)  # damage, if that is the cause
        raise BadImageError(path, f"not a readable NIfTI, Analyze or MGZ image ({brief(error)})") from None


def _layout(header: Any, least_offset: int = 0) -> VoxelLayout:
    shape = tuple(int(size) for size in header.get_data_shape())
    slope, intercept = header.get_slope_inter()
    return VoxelLayout(
        shape=(*shape, 1, 1, 1)[:3],
        count=prod(shape[3:]),
        file_shape=shape,
        dtype=header.get_data_dtype(),
        offset=max(int(header.get_data_offset()), least_offset),
        slope=1.0 if slope is None else float(slope),
        intercept=0.0 if intercept is None else float(intercept),
    )


def _analyze(block: bytes, mat: Path) -> Header:
    """SPM keeps an Analyze image's affine in a `.mat` file beside it."""
    contents = {"header": block, "image": b"", "mat": read_start(mat, _LONGEST_MAT, True) if mat.exists() else b""}
    files = {name: nib.FileHolder(fileobj=BytesIO(content)) for name, content in contents.items()}
    affine = nib.Spm2AnalyzeImage.from_file_map(files).affine
    header = nib.Spm2AnalyzeHeader(block[: nib.Spm2AnalyzeHeader.sizeof_hdr])
    return Header(_layout(header), affine, side_doubt="the Analyze format stores no orientation")


def _nifti(path: Path, header: Any, alone: bool) -> Header:
    layout = _layout(header, header.single_vox_offset if alone else 0)
    if int(header["intent_code"]) in _CIFTI_INTENTS:
        return Header(layout, np.eye(4), is_cifti=True)
    affine = header.get_best_affine()
    to_mm, unit_doubt = _unit(int(header["xyzt_units"]) & 7, Space(layout.shape, affine).field_of_view)
    if to_mm != 1:
        # Rounded, since 0.002 in float32 is not 2 mm exactly.
        affine = np.vstack([(affine[:3] * to_mm).round(5), affine[3]])
    space = _OTHER_SPACES.get(int(header["sform_code"] or header["qform_code"]))
    return Header(layout, affine, to_mm, _side_doubt(header, to_mm), unit_doubt, space)


def _unit(code: int, extent: float) -> tuple[float, str | None]:
    """Millimetres to the unit, and a doubt if the header's word had to be overruled.

    Tools often change the coordinates or the code and not the other. No scan is 3 m wide or under 1 mm, and a head
    is 50 to 500 mm.
    """
    if code == _METRES and extent < 3:
        return 1e3, None
    if code == _MICRONS and extent >= 1e3:
        return 1e-3, None
    said = {_METRES: "metres", _MICRONS: "microns"}.get(code, "mm or no unit")
    for to_mm, unit in ((1e3, "metres"), (1e-3, "microns")):
        if 50 <= extent * to_mm <= 500:
            return to_mm, f"the header says {said} but the field of view fits {unit}, which were used"
    if code in (_METRES, _MICRONS):
        return 1.0, f"the header says {said} but the field of view fits mm, which were used"
    return 1.0, None


def _side_doubt(header: Any, to_mm: float) -> str | None:
    if not header["sform_code"] and not header["qform_code"]:
        return "no qform or sform code"
    if not header["sform_code"] or not header["qform_code"]:
        return None
    try:
        qform, sform = header.get_qform(), header.get_sform()
        same_sides = nib.aff2axcodes(qform) == nib.aff2axcodes(sform)
        agree = same_sides and np.allclose(qform, sform, atol=_FORMS_AGREE_MM / to_mm)
    except (ValueError, nib.spatialimages.HeaderDataError):
        agree = False
    return None if agree else "qform and sform disagree; the sform was used"
