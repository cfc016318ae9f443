"""Cluster-mass inference, against SciPy and nilearn."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage

from skpd_cli.domain.cells import summarise
from skpd_cli.domain.neighbours import OnLattice
from skpd_cli.inference.association import t_maps
from skpd_cli.inference.clusters import Clusters, Excursions, forming_t, peaks
from skpd_cli.inference.strips import Strips
from skpd_cli.inference.voxelwise import largest_t
from skpd_cli.outcomes.sample import Sample
from tests.folders import skip_drawing
from tests.helpers import (
    CENTRE,
    LAS,
    design_for,
    read_json,
    read_tsv,
    skpd,
    skpd_json,
    smooth_images,
    voxels,
    write_stack,
)


def scipy_masses(t, threshold):
    masses = []
    for signed in (t, -t):
        labels, count = ndimage.label(signed > threshold)
        masses += list(ndimage.sum_labels(signed - threshold, labels, range(1, count + 1)))
    return sorted(masses, reverse=True)


@given(st.lists(st.integers(1, 7), min_size=1, max_size=4), st.integers(0, 99))
def test_clusters_are_scipys_and_never_join_signs_or_wrap_round(shape, seed):
    t = np.random.default_rng(seed).standard_normal(shape)
    found = Clusters.of(t, 0.5, OnLattice(tuple(shape)))
    np.testing.assert_allclose(found.masses, scipy_masses(t, 0.5))
    for label, mass in enumerate(found.masses, 1):
        assert abs(t[found.labels == label].sum()) - 0.5 * np.sum(found.labels == label) == pytest.approx(mass)


def test_each_draws_largest_mass_is_that_of_its_own_map():
    images = smooth_images(40, (40, 36, 30), 1.5)
    rng = np.random.default_rng(0)
    sample = Sample(design_for(40, rng.standard_normal((40, 2))))
    strips = Strips(images, *summarise(images), sample.design)
    outcomes = rng.standard_normal((130, 40))
    excursions = Excursions(sample.dof, OnLattice(images.shape[1:]))
    largest_t(strips, outcomes, sample, 2, excursions=excursions)
    some = [0, 1, 127, 129]
    expected = [scipy_masses(t_maps(strips, outcomes[k], sample)[0], forming_t(sample.dof))[0] for k in some]
    np.testing.assert_allclose(excursions.largest_masses(130)[some], expected, rtol=1e-3)


def test_peaks_are_local_maxima_that_lie_apart():
    t = -np.array([4, 9, 5, 8, 4, 4, 4, 4, 7, 4.0])
    members = np.arange(10)
    assert peaks(t, members, members[:, None], OnLattice((10,)), 3)[:2] == [1, 8]


def test_the_exported_clusters_are_nilearns(run, study):
    skpd("permute", "--n", 199, "--jobs", 1)
    skpd("export", "--space", "input", "--jobs", 1, shortcut=skip_drawing)
    masker = NiftiMasker(nib.Nifti1Image(np.uint8(study.images.std(axis=0) > 0), LAS)).fit()
    values = masker.transform(nib.Nifti1Image(np.moveaxis(study.images, 0, -1), LAS))
    y = np.array([[row["score"]] for row in study.rows])
    covariates = np.array([[row["age"], row["sex"] == "M"] for row in study.rows])
    theirs = permuted_ols(y, values, covariates, n_perm=199, threshold=0.001, masker=masker, random_state=0, verbose=0)
    ours = masker.transform(run / "export/association_cluster_logp.nii.gz").ravel()
    assert np.array_equal(ours > 1.3, theirs["logp_max_mass"][0] > 1.3)
    null = read_json(run / "permutation.json")["association"]["null_mass"]
    assert np.median(null) == pytest.approx(np.median(theirs["h0_max_mass"]), rel=0.25)
    first = read_tsv(run / "export/clusters.tsv")[0]
    assert list(first)[:10] == ["cluster", "sign", "volume_mm3", "p_cluster", "x", "y", "z", "t", "p_fwe", "label"]
    assert float(first["mass"]) == pytest.approx(theirs["mass"].max(), rel=0.02)
    assert float(first["t"]) == pytest.approx(theirs["t"].max(), rel=1e-3)
    assert float(first["volume_mm3"]) == 512 * np.count_nonzero(theirs["mass"] == theirs["mass"].max())
    assert np.linalg.norm([float(first[axis]) for axis in "xyz"] - CENTRE) < 18
    assert (first["sign"], first["p_cluster"], first["label"][:5]) == ("1", "0.005", "right")


def test_a_test_without_clusters_gets_them_from_its_own_draws():
    images = smooth_images(60, (16, 16, 16), 1.5)
    skpd(
        "fit",
        *write_stack(images, images[:, 4:9, 4:9, 4:9].sum(axis=(1, 2, 3))),
        "--store",
        "cells",
        "--shifts",
        1,
        "--cv",
        0,
    )
    skpd("permute", "--n", 19, "--jobs", 1)
    whole = read_json("skpd_out/permutation.json")
    (part,) = Path("skpd_out/permutations").glob("cells-*")
    part.write_text(part.read_text().replace('"further"', '"unknown"'))
    assert "null_mass" not in skpd_json("permute", "--n", 19, "--jobs", 1)["association"]
    assert skpd_json("permute", "--n", 19, "--jobs", 1, "--force") == whole
    skpd("export", "--jobs", 1, shortcut=skip_drawing)
    assert voxels("skpd_out/export/association_cluster_logp.nii.gz")[6, 6, 6] == pytest.approx(np.log10(20))
