"""Images that are not in MNI space are not shown as if they were, and unregistered ones are refused."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from skpd_cli.cohort.images.reader import open_image
from skpd_cli.cohort.images.registration import other_space
from skpd_cli.cohort.images.space import Space, resample
from skpd_cli.cohort.images.template import misplacement, mni_template
from tests.folders import skip_rendering
from tests.helpers import LAS, REPORT, read_json, refused, skpd

QUICK = ["--shifts", 1, "--extent", "blocks", "--cv", 0]


@pytest.mark.parametrize(
    ("name", "space"),
    [
        ("sub-1_space-MNI152NLin2009cAsym_T1w.nii", None),
        ("sub-1_space-IXI549Space_mwp1.nii", None),
        ("sub-1_native2mni.nii", None),
        ("alternative/sub-1+tlrc.nii", None),
        ("native/derived/sub-1.nii", None),
        ("native/sub-1.nii", "native"),
        ("sub-1_space-orig_mask.nii", "native"),
        ("sub-1+orig.nii", "native"),
        ("sub-1_TALAIRACH.nii", "Talairach"),
        ("sub-1_space-MNIInfant_T2w.nii", "MNIInfant"),
        ("sub-1_space-SUIT_T1w.nii", "SUIT"),
    ],
)
def test_what_a_name_says(study, name, space):
    assert other_space([open_image(path) for path in study.save("images", name=name, n=1)]) == space


def tilted(image, k):
    turn = Rotation.from_rotvec(np.random.default_rng(k).normal(0, 0.05, 3)).as_matrix()
    return nib.Nifti1Image(image.dataobj, nib.affines.from_matvec(turn) @ LAS)


def moved(image, k):
    return nib.Nifti1Image(np.roll(image.dataobj, np.random.default_rng(k).integers(-1, 2, 3), (0, 1, 2)), LAS)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"name": "{id}_space-T1w.nii"}, "native space"), ({"change": tilted}, "tilted"), ({"change": moved}, "mm from")],
)
def test_unregistered_images_are_refused_unless_their_space_is_named(study, options, cause):
    study.save("images", n=16, **options)
    arguments = ["preprocess", "--images", "images", "--outcome", study.table, "--shape", "native"]
    message = refused(*arguments)
    assert cause in message
    assert "--space" in message
    skpd(*arguments, "--space", "MNI")
    skpd(*arguments)
    assert read_json("skpd_out/cohort/cohort.json")["space"] == "MNI"


def test_talairach_is_named_and_gets_no_mni_template(study):
    def talairach(image, k):
        image.set_sform(LAS, "talairach")
        return image

    study.save("images", talairach, n=60)
    assert "Talairach space" in skpd("fit", "--images", "images", *study.options, *QUICK).stderr
    assert "--space mni" in refused("export", "--atlas", "aal")
    skpd("export", shortcut=skip_rendering)
    assert read_json("skpd_out/export/export.json")["space"] == "input"
    assert "are not MNI coordinates" in REPORT.read_text()
    assert "Registration check" not in REPORT.read_text()
    skpd("fit", "--images", "images", *study.options, *QUICK, "--space", "MNI152")
    assert not REPORT.exists()


def test_names_that_say_mni_overrule_afnis_form_code(study):
    def talairach(image, k):
        image.set_sform(LAS, "talairach")
        return image

    study.save("images", talairach, "{id}_space-MNI152NLin2009cAsym_T1w.nii", n=40)
    said = skpd("fit", "--images", "images", *study.options, *QUICK).stderr
    assert "40 files say MNI space, but the form code in their headers says Talairach" in said
    skpd("export", shortcut=skip_rendering)
    assert read_json("skpd_out/export/export.json")["space"] == "mni"
    assert "are in Talairach" not in REPORT.read_text()
    assert "Louis Collins" in REPORT.read_text()


def test_a_mean_that_lies_beside_the_template_is_noticed():
    t1, mni = mni_template()
    space = mni.crop(mni.box, (60, 70, 60))
    mean = resample(t1, mni, space)
    assert misplacement(mean, space, t1, mni) is None
    assert "moved by about 1" in misplacement(np.roll(mean, 4, 1), space, t1, mni)
    assert "back to front" in misplacement(mean[:, ::-1], space, t1, mni)


@pytest.mark.parametrize("inside_brain", [False, True])
def test_inverted_masks_are_named(study, inside_brain):
    def mask(image, k):
        lesion = np.roll(study.truth, k % 5 - 4, 1)
        inverse = ~lesion & (study.images[0] != 0 if inside_brain else True)
        return nib.Nifti1Image(255 * (inverse if k in (2, 7) else lesion).astype(np.uint8), LAS)

    study.save("images", mask, n=16)
    message = refused("preprocess", "--images", "images", "--outcome", study.table, "--shape", "native")
    assert "Inverted lesion masks: 2 images" in message
    assert "sub-003, sub-008" in message
    assert not Path("skpd_out/cohort").exists()


def test_an_oblique_image_that_is_shrunk_a_lot_is_averaged():
    turn = Rotation.from_euler("z", 3, degrees=True).as_matrix() / 2
    source = Space((128, 128, 64), nib.affines.from_matvec(turn, -turn @ [63.5, 63.5, 31.5]))
    target = Space((4, 4, 2), nib.affines.from_matvec(8 * np.eye(3), [-12, -12, -4]))
    for period in (2, 4):
        stripes = 1.0 * (np.indices(source.shape)[0] % period < period / 2)
        np.testing.assert_allclose(resample(stripes, source, target), 0.5, atol=0.02)
