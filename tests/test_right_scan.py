"""What a row says of its scan against the file's name; files of several kinds; and stacks."""

from pathlib import Path

import numpy as np
import pytest

from skpd_cli.system.errors import InputError
from tests.helpers import read_tsv, refused, skpd, write_csv
from tests.named_studies import study_of

THIRTY = range(1, 31)


def rows_of(subjects=THIRTY, outcome="score", **columns):
    """A column is one value, or a function of the subject."""
    return [
        {"id": k, outcome: 40 + k % 7 + k % 100 / 50}
        | {name: cell(k) if callable(cell) else cell for name, cell in columns.items()}
        for k in subjects
    ]


def test_a_scan_of_another_session_is_left_out_and_listed():
    files = [f"sub-{k:02d}_ses-{1 + (k % 3 == 0)}_T1w.nii" for k in THIRTY]
    study = study_of(files, rows_of(session_id="ses-1"))
    assert [(entry.id, Path(entry.file).name) for entry in study.excluded] == [
        (str(k), files[k - 1]) for k in THIRTY[2::3]
    ]
    assert "session_id" in study.excluded[0].reason
    assert "different visits: 1 (20), 2 (10)" in study_of(files, rows_of()).notes[0]
    assert "10 images" in study_of(files, rows_of(visit=1, image=lambda k: files[k - 1])).notes[0]


@pytest.mark.parametrize(
    ("name", "column", "values"),
    [
        ("sub-{}_ses-1.nii", "visit", (1, 2)),
        ("baseline/{}.nii", "visit", (1, 2)),
        ("sub-{}_ses-01.nii", "event", ("baseline", "follow-up")),
        ("sub-{}_off.nii", "medication", ("OFF", "ON")),
        ("sub-{}_run-1.nii", "run", (1, 2)),
        ("s{}_dose10.nii", "dose", (10, 20)),
    ],
)
def test_where_must_agree_with_the_files(name, column, values):
    files = [name.format(k) for k in THIRTY]
    rows = [row for value in values for row in rows_of(**{column: value})]
    assert not study_of(files, rows, where=[f"{column}={values[0]}"]).notes
    with pytest.raises(InputError, match="No image is the scan that its row"):
        study_of(files, rows, where=[f"{column}={values[1]}"])


@pytest.mark.parametrize("values", [(0, 1), ("a", "b")])
def test_visits_that_are_numbered_otherwise_need_recoding(values):
    files = [f"sub-{k}_ses-{visit}.nii" for k in THIRTY for visit in (1, 2)]
    rows = [row for value in values for row in rows_of(visit=value)]
    with pytest.raises(InputError, match="--recode visit:OLD=NEW"):
        study_of(files, rows, where=[f"visit={values[1]}"])
    study = study_of(files, rows, [f"visit:{values[0]}=1", f"visit:{values[1]}=2"], where=["visit=2"])
    assert all("ses-2" in file for file in study.files)


@pytest.mark.parametrize("column", ["6348-3.0", "p6348_i3", "f.6348.3.0", "Trail A | Instance 3"])
def test_a_biobank_column_takes_the_scans_of_its_instance(column):
    subjects = range(1000001, 1000031)
    files = [f"{k}_20252_{instance}_0/T1/T1.nii" for k in subjects for instance in (2, 3)[: 1 + k % 2]]
    study = study_of(files, rows_of(subjects, column), column=column)
    assert ["_3_0/" in file for file in study.files] == [True] * 15
    with pytest.raises(InputError, match="is of visit 3"):
        study_of([file for file in files if "_2_0/" in file], rows_of(subjects, column), column=column)


def test_a_score_named_for_another_visit_is_pointed_out():
    files = [f"sub-{k}_ses-1.nii" for k in THIRTY]
    assert "is of visit 2" in study_of(files, rows_of(outcome="mmse_visit2"), column="mmse_visit2").notes[0]


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ("sub-{}_stat-effect_statmap", "sub-{}_stat-z_statmap"),
        ("{}/con_0001", "{}/con_0002"),
        ("{}/cope1", "{}/zstat1"),
        ("mwp1P{}", "mwp2P{}"),
        ("mwp1sub-{}", "smwp1sub-{}"),
        ("{}_T1", "{}_T2"),
        ("wsub-{}", "sub-{}"),
        ("gm/{}", "wm/{}"),
        ("{}_faces", "{}_houses"),
        ("sub-{}_space-MNI152_T1w", "sub-{}_T1w"),
    ],
)
def test_kinds_are_named_with_counts(usual, other):
    files = [(usual if k % 5 else other).format(k) + ".nii" for k in THIRTY]
    rows = rows_of(id=lambda k: f"P{k}" if "P" in usual else k)
    (note,) = [note for note in study_of(files, rows).notes if "one kind" in note]
    assert "(24, " in note
    assert "(6, " in note


@pytest.mark.parametrize(
    "name",
    [
        lambda k: f"sub-{k}_run-{1 + k % 4 // 3}_T1w",
        lambda k: f"sub-{k}_acq-{'ab'[k % 5 == 0]}_T1w",
        lambda k: f"IXI{k:03d}-{('Guys', 'HH', 'IOP')[k % 3]}-{700 + 7 * k}-T1",
        lambda k: f"{k}_{'Oslo' if k % 5 else 'Bern'}_lesion",
        lambda k: f"{'pat' if k % 5 else 'con'}_{k:03d}",
        lambda k: f"{'patients' if k % 5 else 'controls'}/sub-{k}_ses-202001{k:02d}",
        lambda k: f"sub-{k}_{'T1w' if k % 5 else 'T1'}",
        lambda k: f"V{k:02d}_T1",
    ],
)
def test_ordinary_differences_pass_in_silence(name):
    study = study_of([f"{name(k)}.nii" for k in THIRTY], rows_of(visit=1, site=lambda k: "Oslo" if k % 5 else "Bern"))
    assert (len(study.ids), study.notes) == (30, [])


@pytest.mark.parametrize("columns", [{"event": lambda k: k % 2}, {"menopause": lambda k: ("pre", "post")[k % 2]}])
def test_what_describes_the_subject_is_no_visit(columns):
    study = study_of([f"sub-{k}_ses-1.nii" for k in THIRTY], rows_of(**columns))
    assert (len(study.ids), study.notes) == (30, [])


def test_one_later_visit_is_not_taken_for_another():
    assert "not known" in study_of([f"sub-{k}_followup.nii" for k in THIRTY], rows_of(time="post")).notes[0]


def test_a_name_without_the_visit_stands_out_among_names_with_it():
    files = [f"sub-{k}{'_ses-2' if k % 3 else ''}.nii" for k in THIRTY]
    assert "10 images do not tell their visit" in study_of(files, rows_of(visit=2)).notes[0]


@pytest.mark.parametrize("line", ["s{}", "/data/s{}/mwp1s{}.nii.gz"])
def test_a_stack_is_matched_by_its_ids(line):
    order = sorted(THIRTY, key=str)
    np.save("all.npy", np.array(order, "f4")[:, None, None] + np.eye(4))
    table = write_csv("t.csv", rows_of(id=lambda k: f"s{k}"))
    arguments = ["preprocess", "--images", "all.npy", "--outcome", table]
    said = skpd(*arguments, "--out", "by_rows").stderr
    assert "unchecked" in said
    assert "image 2 is s10 and not s2" in said
    Path("ids.txt").write_text("".join(line.format(k, k) + "\n" for k in order))
    assert "unchecked" not in skpd(*arguments, "--ids", "ids.txt").stderr
    subjects = read_tsv("skpd_out/cohort/subjects.tsv")
    assert [row["id"] for row in subjects] == [f"s{k}" for k in THIRTY]
    assert np.load("skpd_out/cohort/images.npy")[:, 0, 1].tolist() == list(THIRTY)
    from_store = ["preprocess", "--cohort", "skpd_out", "--outcome", table, "--out", "again"]
    assert "--ids" in refused(*from_store)
    skpd(*from_store, "--ids", "ids.txt")
    assert read_tsv("again/cohort/subjects.tsv") == subjects
    Path("ids.txt").write_text("s1\ns2\n")
    assert "2 lines" in refused(*arguments, "--ids", "ids.txt")


@pytest.mark.parametrize(
    ("column", "name", "warned"),
    [
        ("MMSE_W1", "ses-wave2", True),
        ("MMSE_W2", "ses-wave2", False),
        ("w1.mmse", "ses-2", True),
        ("mmse_T1", "visit2", True),
        ("mmse_W1", "W2", True),
        ("mmse_w12", "week12", False),
        ("mmse_m06", "ses-M12", True),
        ("mmse_m06", "ses-2", False),
        ("T1_volume", "ses-2", False),
    ],
)
def test_a_visit_may_be_abbreviated_in_the_scores_name(column, name, warned):
    files = [f"sub-{k}_{name}.nii" for k in THIRTY]
    assert bool(study_of(files, rows_of(outcome=column), column=column).notes) == warned


@pytest.mark.parametrize("group", [("AD", "NC"), ("pat", "con"), ("F", "M")])
def test_short_numbers_make_no_other_kind(group):
    files = [f"smw{group[k % 2]}{k // 2}.nii" for k in THIRTY]
    assert not study_of(files, [{"image": file, "score": k % 9 / 7} for k, file in enumerate(files)]).notes


@pytest.mark.parametrize(
    ("usual", "other", "site"),
    [
        ("wNYU_{}", "wUM_{}", ""),
        ("mwp1nyu_{}", "mwp1sbu_{}", ""),
        ("nyu_{}", "wu_{}", "wu"),
        ("MNI_{}_T1w", "BOS_{}_T1w", "mni"),
        ("sub-{}_T1_MPRAGE", "sub-{}_T1_SPGR", ""),
        ("sub-{}_T1w", "sub-{}_sag_3D_mprage", ""),
        ("sub-{}_anat_quiet", "sub-{}_anat_fast", "b"),
    ],
)
def test_a_sites_own_words_make_no_other_kind(usual, other, site):
    files = [(usual if k % 5 else other).format(1000 + k) + ".nii" for k in THIRTY]
    sites = {"mni": ("bos", "mni")}.get(site, (site, "nyu"))
    columns = {"site": lambda k: sites[k % 5 > 0]} if site else {}
    assert not study_of(files, rows_of(range(1001, 1031), **columns)).notes


def test_a_weighting_is_no_time_point():
    rows = [row for visit in (1, 2) for row in rows_of(timepoint=visit)]
    assert not study_of([f"sub-{k}_T1.nii" for k in THIRTY], rows, where=["timepoint=2"]).notes


@pytest.mark.parametrize("name", ["sub{:02d}{}", "P{}{}_lesion", "{:03d}{}"])
@pytest.mark.parametrize("visits", [("pre", "post"), ("BL", "FU"), ("v1", "v2")])
def test_a_visit_may_be_glued_to_the_id(name, visits):
    files = [name.format(k, visit) + ".nii" for k in THIRTY for visit in visits]
    rows = [row for visit in visits for row in rows_of(visit=visit)]
    study = study_of(files, rows, where=[f"visit={visits[1]}"])
    assert ([Path(file).name for file in study.files], study.notes) == (files[1::2], [])
