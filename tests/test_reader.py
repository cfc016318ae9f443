"""The reader's guarantees hold for every format and for every use of an image."""

import bz2
import gzip
import resource
import tracemalloc
from io import BytesIO
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpd_cli.cohort.images import pieces
from skpd_cli.cohort.images.pieces import Reader
from skpd_cli.cohort.images.reader import open_image, open_stack, warn_of_doubts
from skpd_cli.cohort.images.sources import find_images
from skpd_cli.cohort.images.space import Space
from skpd_cli.cohort.images.template import read_volume
from skpd_cli.cohort.store.stamps import files_of
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.report.atlas import load_atlas
from skpd_cli.system.errors import InputError
from tests.helpers import LAS, SHAPE, skpd, write_csv

STACK = np.random.default_rng(0).integers(1, 99, (*SHAPE, 12)).astype(np.float32)
VOLUME = STACK[..., 0]
PACKED = ["a.nii.gz", "a.mgz", "a.img.gz", "a.nii.bz2", "a.img.bz2", "a.voi", "A.NII.GZ", "A.MGZ", "A.IMG.GZ"]
PLAIN = ["a.nii", "a.mgh", "a.img", "A.NII", "A.IMG"]


def capped(*arguments, status):
    """The command with 1.5 GB of address space."""
    limit = (1500 << 20,) * 2
    return skpd(*arguments, status=status, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, limit))


def save(name, values):
    """Gzip data are left unpacked inside the stream, so that only the checksum can show a changed voxel."""
    kind = nib.MGHImage if ".mg" in name.lower() else nib.Nifti1Pair if ".img" in name.lower() else nib.Nifti1Image
    files = kind.make_file_map({key: BytesIO() for key, _ in kind.files_types})
    kind(values, LAS).to_file_map(files)
    for key, file in files.items():
        content = file.fileobj.getvalue()
        if name in PACKED:
            content = bz2.compress(content) if name.endswith("bz2") else gzip.compress(content, 0)
        Path(name if key == "image" else name.replace(".img", ".hdr").replace(".IMG", ".HDR")).write_bytes(content)
    return Path(name)


def flip(path, position=-500):
    content = bytearray(Path(path).read_bytes())
    content[position] ^= 0x10
    Path(path).write_bytes(content)
    return Path(path)


@pytest.mark.parametrize("name", PACKED + PLAIN)
def test_every_format_gives_its_voxels_in_any_order(name):
    image = open_image(save(name, VOLUME))
    assert np.array_equal(image.read(), VOLUME)
    assert np.allclose(image.affine, LAS)
    assert len(find_images(["."])) == 1
    stack = open_stack(save(name, STACK))
    for k in (3, 4, 9, 0, 11, 11, 2):
        assert np.array_equal(stack[k].read(), STACK[..., k])


@pytest.mark.parametrize("name", PACKED)
def test_no_voxel_comes_from_a_file_that_fails_its_checksum(name):
    for use in (lambda path: open_image(path).read(), read_volume, lambda path: load_atlas(path, None)):
        with pytest.raises(InputError, match=f"{name}: truncated or damaged"):
            use(flip(save(name, VOLUME)))
    with pytest.raises(InputError, match=f"{name}: truncated or damaged"):
        open_stack(flip(save(name, STACK)))[0].read()


def test_checksums_cover_a_pairs_header_and_bytes_after_the_voxels():
    save("a.img.gz", VOLUME)
    flip("a.hdr.gz", 15 + 280)  # in the sform
    with pytest.raises(InputError, match=r"a\.hdr\.gz: truncated or damaged"):
        open_image(Path("a.img.gz"))
    Path("long.nii.gz").write_bytes(gzip.compress(save("a.nii", VOLUME).read_bytes() + bytes(60_000), 0))
    with pytest.raises(InputError, match="damaged"):
        open_image(flip("long.nii.gz", 999)).read()


def test_damage_in_an_unused_volume_or_a_mask_stops_every_attempt():
    table = write_csv("y.csv", [{"y": k if k < 11 else "NA"} for k in range(12)])
    inputs = {"outcome": table, "images": [flip(save("a.nii.gz", STACK))], "shape": "native"}
    for _ in range(2):
        with pytest.raises(InputError, match=r"a\.nii\.gz: truncated or damaged"):
            preprocess(Inputs(**inputs), "run")
    save("a.nii.gz", STACK)
    with pytest.raises(InputError, match=r"a\.mgz: truncated or damaged"):
        preprocess(Inputs(**inputs, mask=flip(save("a.mgz", VOLUME))), "run")
    assert preprocess(Inputs(**inputs), "run").n == 11


def test_gzip_in_several_members_and_a_pair_packed_by_half():
    content = save("a.nii", VOLUME).read_bytes()
    Path("b.nii.gz").write_bytes(gzip.compress(content[:999]) + gzip.compress(content[999:]) + gzip.compress(b""))
    Path("plain.voi").write_bytes(content)
    Path("a.img.gz").write_bytes(gzip.compress(save("a.img", VOLUME).read_bytes()))
    Path("a.img").unlink()
    for name in ("b.nii.gz", "plain.voi", "a.hdr", "a.img.gz"):
        assert np.array_equal(open_image(Path(name)).read(), VOLUME)
    assert files_of(Path("a.hdr")) == [Path("a.hdr"), Path("a.img.gz")]


@given(
    kind=st.sampled_from([nib.Nifti1Image, nib.Nifti2Image, nib.Nifti1Pair, nib.Nifti2Pair, nib.Spm2AnalyzeImage]),
    dtype=st.sampled_from(["u1", "i2", "i4", "f4", "f8"]),
    order=st.sampled_from("<>"),
    packing=st.sampled_from(["", ".gz"]),
    extension=st.booleans(),
)
def test_voxels_and_affine_are_nibabels(tmp_path_factory, kind, dtype, order, packing, extension):
    image = kind(VOLUME / 7, LAS[:, [1, 2, 0, 3]], kind.header_class(endianness=order), dtype=dtype)
    if extension and kind is not nib.Spm2AnalyzeImage:
        image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", bytes(range(1, 99))))
    path = tmp_path_factory.mktemp("forms") / f"a{kind.files_types[0][1]}{packing}"
    image.to_filename(path)
    ours, theirs = open_image(path), nib.load(path)
    assert np.array_equal(ours.read(), theirs.dataobj)
    assert np.array_equal(ours.affine, theirs.affine)


def in_units(said, per_mm):
    image = nib.Nifti1Image(VOLUME, np.diag([per_mm] * 3 + [1]) @ LAS)
    image.header.set_xyzt_units(said, "sec")
    nib.save(image, "a.nii")
    return open_image(Path("a.nii"))


@pytest.mark.parametrize("said", ["meter", "mm", "micron", "unknown"])
@pytest.mark.parametrize(("held", "per_mm"), [("meter", 1e-3), ("mm", 1), ("micron", 1e3)])
def test_coordinates_become_millimetres_and_an_overruled_header_is_said(said, held, per_mm):
    image = in_units(said, per_mm)
    assert np.array_equal(image.affine, LAS)
    assert len(warn_of_doubts([image])) == (said.replace("unknown", "mm") != held)


def test_a_mouse_in_microns_stays_small_and_a_grid_stored_in_metres_takes_its_own_files():
    assert in_units("micron", 50).affine[1, 1] == pytest.approx(0.4)
    image, stored = in_units("meter", 1e-3), Space(SHAPE, np.diag([1e-3] * 3 + [1]) @ LAS)
    with mock.patch.object(pieces.log, "warning") as warning:
        Reader([image], 1, stored)
        Reader([image], 1, Space(SHAPE, LAS))
        warning.assert_not_called()
        Reader([image], 1, Space(SHAPE, np.diag([2, 2, 2, 1]) @ LAS))
        warning.assert_called_once()


def claim(name, shape, **fields):
    """A header that promises far more than follows it."""
    if name.endswith(".npy"):
        with Path(name).open("wb") as handle:
            np.lib.format.write_array_header_1_0(handle, {"descr": "<f4", "fortran_order": False, "shape": shape})
        return name
    header = nib.freesurfer.mghformat.MGHHeader() if name.endswith(".mgz") else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(np.float32 if name.endswith(".mgz") else np.float64)
    for field, value in fields.items():
        header[field] = value
    # The bytes after a NIfTI header announce an extension of 2 GB.
    content = header.binaryblock + np.array([1, 2**31 - 16, 6], "i4").tobytes() + bytes(9999)
    pack = bz2.compress if name.endswith(".bz2") else gzip.compress if name.endswith("gz") else bytes
    Path(name).write_bytes(pack(content))
    return name


CLAIMS = [
    *((name, (8, 8, 8, 10**9), {}, "1,000,000,000 volumes.*limit") for name in ("a.nii", "a.nii.gz", "a.mgz")),
    ("a.npy", (10**9, 8, 8), {}, "1,000,000,000 volumes.*limit"),
    ("a.npy", (10**6, 8, 8), {}, "truncated"),
    *((name, (8, 8, 8, 10**6), {}, "truncated") for name in ("a.nii", "a.nii.gz", "a.nii.bz2", "a.mgz")),
    *((name, (640, 640, 640), {}, "truncated") for name in ("a.nii.gz", "a.nii.bz2")),
    *((name, (8, 8, 8), {"vox_offset": 2**40}, "truncated") for name in ("a.nii", "a.nii.gz")),
]


@pytest.mark.parametrize(("name", "shape", "fields", "words"), CLAIMS)
def test_a_header_that_claims_too_much_is_refused_before_memory_is_taken(name, shape, fields, words):
    path = Path(claim(name, shape, **fields))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{name}: .*{words}"):
            open_stack(path) or open_image(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_billion_volumes_are_refused_under_a_memory_cap(study):
    arguments = ["--images", claim("a.nii", (8, 8, 8, 10**9)), "--outcome", study.table]
    assert "limit of 1 to 2,000,000" in capped("preprocess", *arguments, status=2).stderr


def test_side_files_of_macos_are_passed_over_however_they_come():
    names = ["in/s/1.nii", "in/s/._1.nii", "in/._s.nii", "in/__MACOSX/s/._1.nii", "in/__MACOSX/2.nii", "in/.DS_Store"]
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    Path("list").write_text("\n".join(names))
    for found in (["in"], ["in/**/*.nii"], ["in/*"], ["in/s", "in/__MACOSX"], names):
        assert find_images(found) == find_images([], Path("list")) == [Path("in/s/1.nii").absolute()]
    with pytest.raises(InputError, match="No image"):
        find_images(["in/._*"])


def test_a_folders_drawings_count_unless_they_were_converted():
    for name in ("sub-1.voi", "sub-2.voi", "sub-2.nii", "sub-10.voi", "wsub-10.nii.gz"):
        Path(name).touch()
    assert [path.name for path in find_images(["."])] == ["sub-1.voi", "sub-2.nii", "wsub-10.nii.gz"]
    assert len(find_images(["*.voi"])) == 3
