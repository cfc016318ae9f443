from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpd_cli.cohort.matching import match_files
from skpd_cli.cohort.tables.table import Table
from skpd_cli.system.errors import InputError


def match(files, id_column=None, image_column=None, **columns):
    """ID -> file name."""
    rows = [list(map(str, row)) for row in zip(*columns.values(), strict=True)]
    table = Table(Path("/data/t.csv"), list(columns), rows, list(range(2, len(rows) + 2)), ",")
    result = match_files(table, [Path("/data", name) for name in files], id_column, image_column, set())
    return {result.ids[row]: files[file] for row, file in result.files.items()}


PATTERNS = [
    "bwsrsub-{}_lesion.nii.gz",
    "sub-{0:04d}/ses-1/anat/sub-{0:04d}_ses-1_run-2_T1w.nii.gz",
    "{}_20252_2_0/T1/T1_brain_to_MNI.nii.gz",
    "mwp1_{}_T1_2mm.nii",
    "wS{:03d}.img",
    "{:05d}.mgz",
]


@given(
    pattern=st.sampled_from(PATTERNS),
    style=st.sampled_from(["{}", "sub-{:02d}", "{}.0", "{:,}", "SUB_{}"]),
    both=st.sets(st.integers(0, 1200), min_size=4, max_size=12),
    only_rows=st.sets(st.sampled_from([0, 1, 2, 10, 100, 20252])),
    only_files=st.sets(st.integers(2000, 2100), max_size=3),
)
def test_each_row_gets_its_own_file_or_none(pattern, style, both, only_rows, only_files):
    found = match([pattern.format(k) for k in both | only_files], id=[style.format(k) for k in both | only_rows])
    assert found == {style.format(k): pattern.format(k) for k in both}


@pytest.mark.parametrize(
    ("files", "ids", "expected"),
    [
        (["12.nii", "12b.nii", "13c.nii"], ["12", "12b", "13"], {"12": "12.nii", "12b": "12b.nii"}),
        (["P01.nii", "C01.nii"], ["c1", "p1"], {"p1": "P01.nii", "c1": "C01.nii"}),
        (["a_002_S_0295.nii", "a_002_S_0413.nii"], ["002_S_0413", "002_S_0296"], {"002_S_0413": "a_002_S_0413.nii"}),
        (
            ["sub-1_ses-1.nii", "sub-1_ses-2.nii"],
            ["sub-1_ses-2", "sub-1_ses-1"],
            {"sub-1_ses-1": "sub-1_ses-1.nii", "sub-1_ses-2": "sub-1_ses-2.nii"},
        ),
        (["sub-98_ses-1.nii", "sub-99_ses-2.nii", "sub-3_ses-1.nii"], [1, 2, 3], {"3": "sub-3_ses-1.nii"}),
        (["try_2/07_T1.nii"], [1, 2, 7], {"7": "try_2/07_T1.nii"}),
    ],
)
def test_near_misses(files, ids, expected):
    assert match(files, id=ids) == expected


@pytest.mark.parametrize(
    ("files", "columns", "message"),
    [
        (
            ["sub-1_T1w.nii", "sub-1_T2w.nii", "sub-2_T1w.nii"],
            {"id": [1, 2]},
            "more than one image(?s:.*)1_T1w.nii, /data/sub-1_T2w",
        ),
        (["1.nii", "2.nii", "3.nii", "copy_of_1.nii"], {"id": [1, 2, 3]}, "more than one image"),
        (["scan_1_2.nii", "scan_2_3.nii", "scan_3_1.nii"], {"id": [1, 2, 3]}, "Ambiguous IDs"),
        (["sub-1/sub-2.nii", "sub-3/sub-3.nii"], {"id": [1, 2, 3]}, "Ambiguous IDs"),
        (
            ["1.nii", "2.nii", "3.nii"],
            {"id": [1, 2, 3], "subject": [3, 1, 2]},
            "both match the images, but differently",
        ),
        (["sub-99_ses-1.nii"], {"id": [1, 2]}, "No image matches"),
        (["a/T1.nii", "b/T1.nii"], {"file": ["T1.nii", "x.nii"]}, "more than one image"),
    ],
)
def test_doubt_is_an_error(files, columns, message):
    with pytest.raises(InputError, match=message):
        match(files, **columns)


def test_a_column_of_file_names_decides():
    files = ["x/1.nii.gz", "y/1.nii.gz", "y/2.nii.gz"]
    expected = {"2": "x/1.nii.gz", "1": "y/2.nii.gz"}
    assert match(files, id=[1, 2, 3], scan=["2.nii.gz", "x\\1.nii.gz", "z/1.nii.gz"]) == expected
    assert match(files, image_column="scan", id=[1, 2], scan=["/data/y/2", "./x/1"]) == expected


def test_forty_thousand_images():
    ids = range(1_000_000, 1_040_000)
    found = match([f"{k}_20252_2_0/T1/T1_brain_to_MNI.nii.gz" for k in ids], eid=ids[::-1])
    assert len(found) == 40_000 and all(file.startswith(id) for id, file in found.items())
