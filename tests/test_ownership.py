"""skpd overwrites and removes only what it wrote, and never an input."""

import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from skpd_cli.kronecker.settings import Options
from skpd_cli.pipeline.export import export
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.permute import permute
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.pipeline.simulate import simulate
from skpd_cli.run.commit.ownership import Ownership
from skpd_cli.run.commit.transaction import begin
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.records.derived import ExportRecord
from skpd_cli.system.errors import InputError
from tests.folders import QUICK, RUN, fit_tiny, full_run, hurry, tiny, visible, write_tiny
from tests.helpers import LAS, ROOT, refused

LIKE_OURS = [
    "cohort/raw.nii.gz",
    "cohort/cells-old.npy",
    "permutations/notes.json",
    "permutations/plan-mine.json",
    "export/mask.png",
    "export/regions.json",
    "export/region-77_mask.nii.gz",
    "export/term-01_coef.nii.gz",
    "export/more/coef.nii.gz",
    "coef.nii",
]


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    write_tiny()
    hurry(monkeypatch)


def put(path):
    """A user's own file, sound in the format that its name promises."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    if path.name.endswith(".nii.gz"):
        nib.save(nib.Nifti1Image(np.ones((3, 3, 3), np.uint8), LAS), path)
    elif path.suffix == ".npy":
        np.save(path, np.ones((3, 2)))
    elif path.suffix == ".npz":
        np.savez(path, mine=np.ones(3))
    else:
        path.write_text('{"mine": true}\n')
    return path.read_bytes()


def as_released():
    shutil.rmtree(RUN / ".skpd")


@pytest.mark.parametrize("released", [False, True])
def test_files_beside_ours_stay_through_every_command(released):
    mine = {name: put(RUN / name) for name in LIKE_OURS}
    full_run()
    if released:
        as_released()
    export(RUN, alpha=0.01)
    assert not (RUN / "export/region-01_mask.nii.gz").exists()
    fit_tiny("b", "other.npy", force=True)
    preprocess(tiny(), RUN, force=True)
    left = visible()
    assert mine.items() <= left.items()
    assert all(name.startswith("cohort/") for name in left.keys() - mine.keys())


@pytest.mark.parametrize("when", ["before the run", "after it", "in a released folder"])
@pytest.mark.parametrize(
    "name",
    [
        "cohort/images.npy",
        "cohort/cohort.json",
        "cohort/subjects.tsv",
        "cohort/summary.npz",
        "fit.json",
        "model.npz",
        "mask.nii.gz",
        "regions.tsv",
        "heldout.tsv",
    ],
)
def test_a_users_file_under_our_name_stops_the_fit_before_any_work(name, when):
    if when != "before the run":
        fit_tiny()
    if when == "in a released folder":
        as_released()
    put(RUN / name)
    before = visible()
    with pytest.raises(InputError, match=f"{name}.* not written by skpd"):
        fit_tiny("b", "other.npy", force=True)
    assert visible() == before
    assert not list(RUN.glob(".cohort*"))


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("permutation.json", lambda: permute(RUN, n=9, force=True)),
        ("regions.tsv", lambda: permute(RUN, n=9, force=True)),
        ("export/mask.nii.gz", lambda: export(RUN)),
        ("export/report.html", lambda: export(RUN)),
        ("export/export.json", lambda: export(RUN)),
    ],
)
def test_permute_and_export_refuse_likewise(name, command):
    full_run()
    put(RUN / name)
    before = visible()
    with pytest.raises(InputError, match=name):
        command()
    assert visible() == before


def test_a_users_file_that_comes_during_the_work_stops_the_commit():
    with pytest.raises(InputError, match=r"mask\.nii\.gz was not written"), begin(RunFolder(RUN), "fit") as transaction:
        transaction.check([transaction.run.mask])
        put(transaction.aside.mask)
        transaction.run.mask.write_text("mine")
        transaction.commit()
    assert visible() == {"mask.nii.gz": b"mine"}


def test_an_edited_result_is_the_users():
    full_run()
    edited = (RUN / "export/regions.tsv").read_text() + "checked by eye\n"
    (RUN / "export/regions.tsv").write_text(edited)
    mine = put(RUN / "permutation.json")
    fit_tiny("b", force=True)
    assert [path.read_text() for path in (RUN / "export").iterdir()] == [edited]
    assert (RUN / "permutation.json").read_bytes() == mine


def test_a_released_folder_is_credited_with_what_its_records_imply_and_no_more():
    fit_tiny(cv=0)
    as_released()
    heldout = "id\tfold\toutcome\tprediction\tcovariates_only\n"
    (RUN / "heldout.tsv").write_text(heldout)
    (RUN / "export").mkdir()
    shutil.copy(RUN / "mask.nii.gz", RUN / "export")
    with pytest.raises(InputError, match=r"heldout\.tsv was not written"):
        fit_tiny(force=True)
    fit_tiny("b", force=True, cv=0)
    assert (RUN / "heldout.tsv").read_text() == heldout
    assert (RUN / "export/mask.nii.gz").exists()


@pytest.mark.parametrize("spatial", [False, True])
def test_the_table_of_outputs_implies_just_what_is_written(spatial, request):
    folder = request.getfixturevalue("run") if spatial else full_run()
    export(folder, space="input", terms=[1])
    shutil.rmtree(folder / ".skpd")
    run, owned = RunFolder(folder), Ownership(RunFolder(folder))
    assert [name for name in visible(folder) if not owned.owns(folder / name)] == []
    cohort, record = run.require_fit()
    exported = ExportRecord.read(run.export_record)
    implied = [*run.files("fit", record), *run.export_files(exported, exported.labels, [1], cohort.record.is_array)]
    assert [path.name for path in implied if not path.exists()] == ["term-01_dictionary.png"], "which is not drawn here"


def test_a_name_from_a_later_format_is_the_users_in_an_older_folder():
    shutil.copytree(ROOT / "tests/fixtures/format_1/run", RUN, copy_function=shutil.copyfile)
    np.savez(RUN / "cohort/selection.npz", rows=np.arange(3))
    fit_tiny(force=True)
    assert (RUN / "cohort/selection.npz").exists()


def test_a_release_that_keeps_no_list_may_work_in_between():
    fit_tiny()
    listed = (RUN / ".skpd/files.json").read_bytes()
    for meanwhile in (lambda: permute(RUN, n=3), lambda: fit_tiny("b", force=True)):
        meanwhile()
        (RUN / ".skpd/files.json").write_bytes(listed)
        assert permute(RUN, n=4)["n_permutations"] == 4


def test_the_first_releases_folder_is_replaced_whole():
    shutil.copytree(ROOT / "tests/fixtures/format_1/run", RUN, copy_function=shutil.copyfile)
    fit_tiny(force=True)
    fit_tiny(out="fresh")
    assert visible() == visible("fresh")


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize(("option", "name"), [("images", "cohort/images.npy"), ("mask", "export/mask.npy")])
def test_our_own_output_is_safe_once_it_is_an_input(option, name, link):
    before, given = visible(full_run()), RUN / name
    if link:
        link(given, given := Path("linked.npy"))
    for command in (lambda inputs: preprocess(inputs, RUN, force=True), lambda inputs: fit(inputs=inputs, out=RUN)):
        with pytest.raises(InputError, match=f"{name} is an input"):
            command(tiny(**{option: given}))
    assert visible() == before


def test_tables_masks_templates_and_atlases_are_inputs_too(run, study):
    export(space="input")
    before = visible(run)
    for options in ({"template": run / "export/coef.nii.gz"}, {"atlas": run / "export/regions.nii.gz"}):
        with pytest.raises(InputError, match="is an input"):
            export(**options)
    with pytest.raises(InputError, match=r"regions\.tsv is an input"):
        export(atlas=run / "regions.nii.gz", atlas_labels=run / "regions.tsv")
    with pytest.raises(InputError, match=r"heldout\.tsv is an input"):
        fit(Options(block=4), inputs=Inputs(images=study.paths, outcome=run / "heldout.tsv", column="outcome"))
    assert "mask.nii.gz is an input" in refused("fit", *study.arguments, "--mask", run / "mask.nii.gz", "--force")
    assert visible(run) == before


def test_the_working_folder_as_the_run_folder_loses_nothing(study):
    nib.save(nib.Nifti1Image(study.truth.astype(np.uint8), LAS), "mask.nii.gz")
    for name in LIKE_OURS:
        put(Path(name))
    shutil.copy("stack.npy", "cohort/images.npy")
    before = visible(".")
    assert "mask.nii.gz" in refused("fit", *study.arguments, "--mask", "mask.nii.gz", "--out", ".", "--force")
    arguments = ["--images", "cohort/images.npy", "--outcome", "y.csv", "--column", "a", "--out", ".", "--force"]
    assert "cohort/images.npy" in refused("preprocess", *arguments)
    assert visible(".") == before
    assert not Path(".skpd").exists()


def test_links_and_folders_under_our_names_are_not_ours():
    RUN.mkdir()
    (RUN / "coef.nii.gz").symlink_to("nowhere")
    (RUN / "tuning.tsv").mkdir()
    (RUN / "cohort").write_text("mine")
    with pytest.raises(InputError, match=r"run/coef\.nii\.gz, run/cohort, run/tuning\.tsv were not"):
        fit_tiny(force=True)


def test_a_copied_folder_is_as_good_as_the_original():
    shutil.copytree(full_run(), "copy", copy_function=shutil.copyfile)
    assert fit(QUICK, "copy", cv=2) == fit_tiny(out="copy")
    fit_tiny("b", out="copy", force=True)
    assert not Path("copy/export").exists()
    assert not Path("copy/permutations").exists()


@pytest.mark.parametrize("released", [False, True])
def test_simulate_replaces_only_what_it_simulated(released):
    simulate(RUN, study="circle", n=3)
    if released:
        as_released()
    mine = {name: put(RUN / name) for name in ("true_mask.png", "tmt.csv", "images/sub-001_sim.nii.gz")}
    simulate(RUN, study="butterfly", n=4, force=True)
    assert mine.items() <= visible().items()
    assert len(np.load(RUN / "images.npy")) == 4
    put(RUN / "outcome.csv")
    with pytest.raises(InputError, match=r"not simulated.*outcome\.csv"):
        simulate(RUN, study="circle", n=3, force=True)
