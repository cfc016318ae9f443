import random
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpd_cli.cohort.matching import Choice, match_files
from skpd_cli.cohort.tables.table import Table
from skpd_cli.system.errors import InputError


def pair_rows(files, columns, id_column=None, image_column=None, repeats=False):
    rows = [list(map(str, row)) for row in zip(*columns.values(), strict=True)]
    table = Table(Path("/data/t.csv"), list(columns), rows, list(range(2, len(rows) + 2)), ",")
    return match_files(
        table, [Path("/data", name) for name in files], id_column, image_column, set(), Choice(None, repeats)
    )


def match(files, id_column=None, image_column=None, **columns):
    """ID -> file name."""
    result = pair_rows(files, columns, id_column, image_column)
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
def test_each_row_gets_its_file_or_none(pattern, style, both, only_rows, only_files):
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


def test_a_biobank_is_matched_in_full():
    ids = range(1_000_000, 1_008_000)
    found = match([f"{k}_20252_2_0/T1/T1_brain_to_MNI.nii.gz" for k in ids], eid=ids[::-1])
    assert len(found) == len(ids)
    assert all(file.startswith(id) for id, file in found.items())


SIXTY = range(1, 61)
SPARSE = sorted(random.Random(0).sample(range(1, 130), 60))
AGES = random.Random(1).choices(range(20, 80), k=60)
SHUFFLED = random.Random(2).sample(SIXTY, 60)


@pytest.mark.parametrize(
    ("name", "subjects", "column", "others"),
    [
        ("STUDY_900_S_{:04d}_MR.nii", SPARSE, ("RID", "{}"), {"ID": range(10, 130, 2)}),
        ("{}.nii", SPARSE, ("person", "{}"), {"ID": SIXTY, **{f"age{k}": AGES for k in range(7)}}),
        ("wP{:03d}.nii", SIXTY, ("code", "P{:03d}"), {"Unnamed: 0": range(60)}),
        ("{}.nii", SHUFFLED, ("code", "{}"), {"": SIXTY, "age": AGES}),
        ("{}.nii", SIXTY, ("participant_id", "{}"), {"": SHUFFLED}),
        ("{}.nii", SIXTY, ("id", "{}"), {"": range(60), "family_id": [k // 2 for k in SIXTY], "bdi": AGES}),
        ("mwp1{}.nii", range(1, 131), ("id", "{}"), {}),
        ("c1{}.nii", range(1, 131), ("id", "{}"), {}),
        ("p{}.nii", range(1, 200), ("id", "{}"), {}),
        ("p{}.nii", range(101, 161), ("id", "{}"), {}),
        ("mwp1XYZ1_{:04d}_MR1_mpr.nii", SIXTY, ("ID", "XYZ1_{:04d}_MR1"), {}),
        ("s8mwp1pat{}.nii", SIXTY, ("ID", "PAT-{}"), {}),
        ("sub-ABCDINVK{}Z_T1w.nii.gz", SIXTY, ("src_subject_id", "ABCD_INVK{}Z"), {}),
        ("sub-002S{:04d}_T1w.nii.gz", SIXTY, ("PTID", "002_S_{:04d}"), {}),
        ("sub-{:02d}_T1w.nii.gz", SIXTY, ("", "sub-{:02d}"), {}),
        ("sub-{:02d}_T1w.nii.gz", SIXTY, ("", "{}"), {}),
    ],
)
def test_clear_evidence_is_followed(name, subjects, column, others):
    ids = [column[1].format(k) for k in subjects]
    files = [name.format(k) for k in subjects]
    assert match(files, **others, **{column[0]: ids}) == dict(zip(ids, files, strict=True))


@pytest.mark.parametrize(
    ("files", "columns", "message"),
    [
        ([f"{k}.nii" for k in SIXTY], {"age": AGES}, "seems to hold a measure"),
        ([f"{k}.nii" for k in SIXTY], {"": range(60)}, "only number the rows.*\n.*1.nii = 1 \\(line 3\\)"),
        ([f"{k}.nii" for k in SIXTY], {"ID": range(60)}, "counts from 0"),
        ([f"{k}.nii" for k in SPARSE], {"ID": range(10, 130, 2)}, "no more of them than unrelated numbers"),
        ([f"{k}.nii" for k in SIXTY], {"n": SIXTY, "code": [f"P{k}" for k in SHUFFLED]}, "'n' and column 'code'"),
        ([f"{k}.nii" for k in SIXTY], {"ID": SIXTY, "RID": [*range(1, 60), 70]}, "--id-column RID or --id-column ID"),
        ([f"c1{k:02d}.nii" for k in SIXTY], {"id": range(1, 200)}, "c101.nii = 101 (?s:.*)c101.nii = 1 "),
        (["pat231_2.nii"], {"id": range(1, 131)}, "something else than the ID"),
        ([f"gm7{k}.nii" for k in range(1, 131)], {"id": range(1, 131)}, "more than one way"),
        ([f"mwp{c}{k}.nii" for c in (1, 2) for k in SIXTY], {"id": range(1, 300)}, "more than one image"),
        ([f"{k}.nii" for k in SIXTY], {"record_id": sorted([*SIXTY] * 2)}, r"duplicate IDs.*'1' \(line 2\) = '1'"),
    ],
)
def test_a_guess_that_is_not_earned_is_refused(files, columns, message):
    with pytest.raises(InputError, match=message):
        match(files, **columns)


def test_naming_the_column_settles_the_column_but_not_the_reading():
    assert len(match([f"{k}.nii" for k in SIXTY], id_column="", **{"": range(60)})) == 59
    files = [f"c1{k:02d}.nii" for k in SIXTY]
    with pytest.raises(InputError, match=r"more than one way(?s:.*)To settle it, write the IDs in full"):
        match(files, id_column="id", id=range(1, 200))
    assert match(files, id=[f"c1{k:02d}" for k in range(1, 200)])["c107"] == "c107.nii"


def test_repeats_on_rows_without_an_image_stop_nothing():
    files = [f"{k}.nii" for k in SIXTY]
    for name in ("id", "person"):
        assert match(files, **{name: [*SHUFFLED, *[70, 71] * 20]}) == {str(k): f"{k}.nii" for k in SIXTY}
    assert match(files, id=[1, 2, 2], scan=["1.nii", "", ""]) == {"1": "1.nii"}


@pytest.mark.parametrize(
    ("name", "subject"),
    [("mwp112.nii", "12"), ("wS007.nii", "7"), ("c1_12_T1.nii", "12"), ("pat85_3T_1.5mm.nii", "85")],
)
def test_one_new_image_finds_its_row(name, subject):
    assert match([name], id=range(1, 131), age=[*AGES, *AGES, *AGES[:10]]) == {subject: name}


def numbered(numbers, name="{}.nii"):
    return [name.format(k) for k in numbers]


def mixed(numbers, seed=0):
    return random.Random(seed).sample(list(numbers), len(numbers))


WORDS = [first + second + "x" for first in "deghjk" for second in "deghjklotv"]


@pytest.mark.parametrize(
    ("files", "columns", "message"),
    [
        pytest.param(
            numbered(SIXTY),
            {"subject": SHUFFLED, "participant": mixed(range(3, 63))},
            "both match",
            id="a narrow lead",
        ),
        pytest.param(
            numbered(range(1, 31)),
            {"subject": mixed(range(6, 36)), "ticket": mixed(range(15, 45), 1)},
            "both match",
            id="a loose fit, and a rival with half as many",
        ),
        pytest.param(
            [f"{k}_{other}.nii" for k, other in enumerate(mixed(range(6, 26)), 1)],
            {"id": range(1, 21)},
            "more than one way",
            id="another place with over half as many",
        ),
        (numbered(range(101, 161), "p{}.nii"), {"id": range(1, 111)}, "more than one way"),
        (numbered(SIXTY), {"id": numbered(SIXTY, "P{}")}, "a part of each name or ID is ignored"),
        (numbered(SIXTY), {"subject": WORDS, "n": SIXTY}, "column 'subject' matches otherwise or not at all"),
        (numbered(SIXTY), {"code": WORDS, "n": SIXTY}, "may only number the rows"),
        (numbered([1, 2, 3]), {"ticket": SHUFFLED, "name": WORDS}, "too few to rule out chance"),
        (numbered(SIXTY), {"ticket": mixed(range(11, 71))}, "leaves both rows and images over"),
        (numbered(range(4)), {"a": numbered(range(4)), "b": numbered([0, 1, 3, 2])}, "Choose one with --image-column"),
    ],
)
def test_each_kind_of_doubt_is_refused(files, columns, message):
    with pytest.raises(InputError, match=message):
        match(files, **columns)


@pytest.mark.parametrize("numbers", [mixed(range(1, 9000))[:70], mixed(range(90001, 90071))], ids=["sparse", "narrow"])
def test_numbers_that_fit_beyond_chance_need_no_telling_name(numbers):
    found = match(numbered(numbers[10:]), subject=WORDS, ticket=numbers[:60])
    assert found == {str(k): f"{k}.nii" for k in numbers[10:60]}


def test_a_column_with_gaps_confirms_a_full_one():
    files = [f"{k}_{word}.nii" for k, word in zip(SHUFFLED, WORDS, strict=True)]
    found = match(files, id=SHUFFLED, initials=WORDS[:36] + [""] * 24)
    assert found == dict(zip(map(str, SHUFFLED), files, strict=True))


def test_days_and_voxel_sizes_are_no_ids():
    files = [f"{k}_2019-03-{day:02d}.nii" for k, day in enumerate(mixed(range(1, 21)), 1)]
    assert list(match(files, id=range(1, 21)).values()) == files
    assert match(["1.5mm_85.nii"], id=range(1, 131)) == {"85": "1.5mm_85.nii"}


def test_the_scans_of_a_subject_without_a_row_go_to_nobody():
    files = numbered(range(11, 41), "{}_50.nii")
    assert list(match([*files, "99_1.nii", "99_2.nii", "99_3.nii"], id=range(1, 41)).values()) == files


def test_sessions_tell_scans_apart():
    scans = [(subject, session) for subject in SIXTY for session in (2, 1)]
    files = [f"sub-{subject}_ses-{session}.nii" for subject, session in scans]
    columns = {"id": [subject for subject, _ in scans], "session": ["ses-02", "ses-01"] * 60}
    assert pair_rows(files, columns, repeats=True).files == {row: row for row in range(120)}


@pytest.mark.parametrize(
    ("files", "column", "warning"),
    [
        ([*numbered(range(1, 60)), "redo_60.nii"], "id", "named unlike the other images: /data/redo_60.nii."),
        (numbered(SIXTY), "n", "column 'n', which may only number the rows"),
    ],
)
def test_a_match_that_may_be_wrong_gets_a_warning(files, column, warning, caplog):
    assert list(match(files, **{column: SIXTY}).values()) == files
    assert warning in caplog.text
