"""Finished work is kept while it holds, and what is damaged is mended."""

import json
import os
import shutil
from dataclasses import dataclass, fields, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from skpd_cli.cohort.images.reader import open_stack
from skpd_cli.cohort.store.stamps import Sources, files_of
from skpd_cli.kronecker.settings import Settings
from skpd_cli.pipeline.export import export
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.permute import batches, permute
from skpd_cli.pipeline.predict import predict
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.run.record import FORMAT_VERSION
from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.records.derived import PermutationRecord, RedetectionRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.tables import format_table, read_table
from skpd_cli.system.errors import InputError
from skpd_cli.system.files import fingerprint
from tests.folders import QUICK, QUICK_FLAGS, RUN, fit_tiny, full_run, hurry, remember, tiny, visible, write_tiny
from tests.helpers import LAS, ROOT, read_json, read_tsv, skpd, write_csv

RELEASED = ROOT / "tests/fixtures/format_1/run"
CELLS = RUN / "cohort/cells-1x1.npy"


@pytest.fixture(autouse=True)
def rows(monkeypatch):
    hurry(monkeypatch)
    return write_tiny()


def results():
    """All but the files that say where the images were."""
    return {name: data for name, data in visible().items() if name not in ("cohort/cohort.json", "cohort/subjects.tsv")}


def identity(path):
    return path.stat().st_ino, path.stat().st_mtime_ns


def as_released(stamp):
    """Make the folder as the first release left it."""
    shutil.rmtree(RUN / ".skpd")
    document = read_json(RUN / "cohort/cohort.json") | {"images_key": stamp}
    del document["sources_digest"]
    (RUN / "cohort/cohort.json").write_text(json.dumps(document))
    for path in RUN.glob("cohort/cells-*.npy"):
        np.save(path, np.load(path))


@pytest.mark.parametrize("force", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda: None,
        lambda: os.utime("stack.npy", (1, 1)),
        lambda: shutil.copyfile(Path("stack.npy").rename("old.npy"), "stack.npy"),
        (RUN / "cohort/images.npy").unlink,
        (RUN / "cohort/cohort.json").unlink,
        (RUN / "fit.json").unlink,
        (RUN / "coef.nii.gz").unlink,
    ],
    ids=["nothing", "touched", "copied", "no images", "no cohort.json", "no fit.json", "no coef"],
)
def test_a_fit_that_comes_out_the_same_keeps_its_tests_and_its_export(change, force):
    full_run()
    before = results()
    change()
    fit_tiny(force=force)
    assert results() == before
    assert "p_fwe" in read_tsv(RUN / "regions.tsv")[0]


def test_moved_images_and_a_new_outcome_leave_the_store_alone():
    full_run()
    before, store = results(), identity(RUN / "cohort/images.npy")
    Path("stack.npy").rename("moved.npy")
    preprocess(tiny(images="moved.npy"), RUN)
    assert results() == before
    assert "moved.npy" in read_tsv(RUN / "cohort/subjects.tsv")[0]["file"]
    assert fit_tiny("b", "moved.npy", force=True)["outcome"] == "b"
    assert identity(RUN / "cohort/images.npy") == store
    assert not (RUN / "permutation.json").exists()


def test_a_released_folder_is_reused_by_its_own_command(caplog):
    full_run()
    stat = Path("stack.npy").stat()
    stamps = [("stack.npy", k, (stat.st_size, stat.st_mtime_ns)) for k in range(14)]
    as_released(fingerprint(stamps, [None, "none", None]))
    before, store = results(), identity(RUN / "cohort/images.npy")
    with caplog.at_level("INFO", "skpd_cli"):
        fit_tiny()
    assert "Reusing the images" in caplog.text
    assert "Reusing the fit" in caplog.text
    assert results() == before
    fit_tiny(force=True)
    assert identity(RUN / "cohort/images.npy") == store
    assert (RUN / "permutation.json").exists()


def test_a_new_setting_with_a_default_changes_no_old_fits_key():
    @dataclass(frozen=True)
    class Later(Settings):
        novelty: str = "as before"

    old = FitRecord.read(RELEASED / "fit.json")
    later = Later(**{field.name: getattr(old.settings, field.name) for field in fields(Settings)})
    assert FitRecord.make_key(old.cohort, later, old.folds) == old.key
    assert FitRecord.make_key(old.cohort, replace(later, novelty="new"), old.folds) != old.key


def test_force_trusts_neither_size_nor_time(monkeypatch):
    monkeypatch.setattr(Sources, "stamp", "0" * 20)
    full_run()
    np.save("stack.npy", np.load("stack.npy")[:, ::-1])
    fit_tiny(force=True)
    assert np.array_equal(np.load(RUN / "cohort/images.npy"), np.load("stack.npy"))
    assert not (RUN / "permutation.json").exists()


def test_the_digest_follows_the_order_of_a_stack_and_the_mask():
    images = open_stack(Path("stack.npy"))
    np.save("mask.npy", np.ones((4, 4)))
    digests = {Sources(order, None, "none", None).digest for order in (images, images[::-1])}
    digests.add(Sources(images, None, "none", Path("mask.npy")).digest)
    np.save("mask.npy", np.eye(4))
    assert len(digests | {Sources(images, None, "none", Path("mask.npy")).digest}) == 4


@pytest.mark.parametrize("names", ["a.hdr a.img a.mat", "a.hdr.gz a.img.gz a.mat.gz", "A.HDR A.IMG A.MAT"])
def test_either_half_of_a_pair_brings_all_its_files(names):
    paths = [Path(name) for name in names.split()]
    for path in (*paths, Path("a.nii"), Path("ab.hdr")):
        path.touch()
    assert files_of(paths[0]) == files_of(paths[1]) == paths
    assert files_of(Path("a.nii")) == [Path("a.nii")]


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize(("named", "mended"), [("img", "hdr"), ("img.gz", "hdr.gz"), ("hdr", "mat"), ("img", "mat")])
def test_a_mended_header_undoes_a_flip(study, named, mended, released):
    kind, flipped = nib.Spm2AnalyzeImage if mended == "mat" else nib.Nifti1Pair, np.diag([-1, 1, 1, 1]) @ LAS
    paths = study.save("images", lambda image, k: kind(image.dataobj, flipped), "{id}." + named, 12)
    inputs = Inputs(images=paths, outcome=study.table, shape="native")
    wrong = np.array(preprocess(inputs, RUN).images)
    if released:
        stats = [
            [file.stat() for file in {path, path.with_suffix(".img") if named == "hdr" else path}] for path in paths
        ]
        marks = [(sum(s.st_size for s in pair), max(s.st_mtime_ns for s in pair)) for pair in stats]
        as_released(fingerprint([(p.name, None, m) for p, m in zip(paths, marks, strict=True)], [None, "none", None]))
        preprocess(inputs, RUN)
    study.save("right", lambda image, k: kind(image.dataobj, LAS), "{id}." + named, 12)
    for path in Path("right").glob(f"*.{mended}"):
        shutil.copyfile(path, Path("images", path.name))
    with pytest.raises(InputError, match="--force"):
        preprocess(inputs, RUN)
    assert np.array_equal(preprocess(inputs, RUN, force=True).images, wrong[:, ::-1])


def test_new_ids_and_new_strata_reach_the_results(rows):
    fit_tiny()
    permute(RUN, n=3, within="site")
    write_csv("y.csv", [row | {"id": f"t{k}"} for k, row in enumerate(rows)])
    fit_tiny()
    assert read_tsv(RUN / "heldout.tsv")[0]["id"] == "t0"
    assert (RUN / "permutation.json").exists()
    export(RUN)
    write_csv("y.csv", [row | {"site": "xy"[k < 7]} for k, row in enumerate(rows)])
    with pytest.raises(InputError, match=r"other strata in 'site'.*--force"):
        fit_tiny()
    preprocess(tiny(), RUN, force=True)
    assert not (RUN / "permutation.json").exists()
    assert not (RUN / "export").exists()
    assert "p_fwe" not in read_tsv(RUN / "regions.tsv")[0]


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3].rstrip())


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def empty(path):
    path.write_bytes(b"")


@pytest.mark.parametrize("damage", [cut_short, flip_a_bit, empty, lambda path: np.save(path, np.load(path)[:3])])
def test_damaged_cells_are_built_again(damage):
    fit_tiny()
    whole = CELLS.read_bytes()
    for command in (lambda: permute(RUN, n=2), lambda: fit(QUICK, RUN, cv=2, force=True)):
        damage(CELLS)
        command()
        assert CELLS.read_bytes() == whole


def test_the_cells_of_other_images_are_never_used():
    fit_tiny(images="other.npy", out="other")
    fit_tiny()
    whole = CELLS.read_bytes()
    shutil.copyfile("other/cohort/cells-1x1.npy", CELLS)
    permute(RUN, n=2)
    assert CELLS.read_bytes() == whole


def test_a_flipped_bit_in_the_images_is_found_and_mended():
    full_run()
    before = results()
    flip_a_bit(RUN / "cohort/images.npy")
    with pytest.raises(InputError, match=r"images\.npy is .*damaged.*skpd preprocess --force"):
        permute(RUN, n=2, method="region")
    preprocess(tiny(), RUN, force=True)
    assert before.items() <= results().items()


ADVICE = {
    "skpd preprocess --force": lambda: preprocess(tiny(), RUN, force=True),
    "skpd fit --force": lambda: fit(QUICK, RUN, cv=2, force=True),
    "skpd permute --force": lambda: permute(RUN, n=3, alpha=0.5, force=True),
}


@pytest.mark.parametrize(("damage", "released"), [(cut_short, True), (empty, False)])
def test_every_damaged_file_is_mended_by_itself_or_by_the_advised_command(damage, released, monkeypatch):
    remember(monkeypatch, batches, "compute", lambda batch: batch, {})

    def use_everything():
        predict(["stack.npy"], RUN)
        export(RUN)
        permute(RUN, n=1, method="region", within="site", shard="1/1")
        permute(RUN, n=3, alpha=0.5)
        fit_tiny()

    full_run()
    shutil.copytree(RUN, "saved")
    use_everything()
    whole = {name: data for name, data in results().items() if not name.startswith("permutations/")}
    for name in visible("saved"):
        shutil.rmtree(RUN)
        shutil.copytree("saved", RUN, ignore=shutil.ignore_patterns(".skpd") if released else None)
        damage(RUN / name)
        try:
            use_everything()
        except InputError as error:
            assert name in str(error)
            next(command for words, command in ADVICE.items() if words in str(error))()
            use_everything()
        assert [name for name, data in whole.items() if (RUN / name).read_bytes() != data] == [], name


RECORDS = {
    "cohort/cohort.json": CohortRecord,
    "fit.json": FitRecord,
    "permutation.json": PermutationRecord,
    "redetection.json": RedetectionRecord,
}


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_keeps_every_released_key_and_value(name):
    def within(old, new):
        return all(within(old[key], new[key]) for key in old) if isinstance(old, dict) else old == new

    assert within(read_json(RELEASED / name), RECORDS[name].read(RELEASED / name).to_json())


def test_a_later_format_asks_for_an_upgrade():
    fit_tiny(cv=0)
    (RUN / "fit.json").write_text(json.dumps(read_json(RUN / "fit.json") | {"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(InputError, match="Upgrade skpd-cli"):
        fit_tiny(force=True)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data(), value=st.sampled_from(["absent", None, "text", -1, 1.5, [], [[]], {}, float("nan")]))
def test_a_mangled_record_gets_a_message(data, value):
    if not Path("saved").exists():
        shutil.copytree(full_run(), "saved")
    shutil.rmtree(RUN)
    shutil.copytree("saved", RUN)
    path = RUN / data.draw(st.sampled_from([name for name in sorted(visible()) if name.endswith(".json")]))
    document = place = read_json(path)
    key = data.draw(st.sampled_from(sorted(place)))
    if isinstance(place[key], dict) and place[key]:
        place, key = place[key], data.draw(st.sampled_from(sorted(place[key])))
    place.pop(key) if value == "absent" else place.update({key: value})
    path.write_text(json.dumps(document))
    for command in (lambda: permute(RUN, merge=True), lambda: export(RUN), fit_tiny):
        try:
            command()
        except InputError as error:
            assert str(error).endswith(".")


def test_a_plain_number_is_no_formula(rows):
    values = ["-1", "+2.5", "-1e-3", "-1+1", "-", "-1\n", "'-1", "-inf"]
    text = format_table(["x"], [{"x": value} for value in values])
    assert text.startswith("x\n-1\n+2.5\n-1e-3\n'-1+1\n'-\n\"'-1\n\"\n''-1\n'-inf")
    Path("t.tsv").write_text(text + "'-1\n")  # the last row as the first release wrote it
    assert [row["x"] for row in read_table(Path("t.tsv"))] == [*values, "-1"]
    middle = np.median([row["a"] for row in rows])
    write_csv("y.csv", [{"y": 1 if row["a"] > middle else -1} for row in rows])
    skpd("fit", "--images", "stack.npy", "--outcome", "y.csv", "--family", "binomial", *QUICK_FLAGS)
    lines = skpd("predict", "--images", "stack.npy").stdout.splitlines()
    assert {line.split("\t")[-1] for line in lines} == {"class", "-1", "1"}
