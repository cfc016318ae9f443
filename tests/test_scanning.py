"""A pass over a store that is larger than the memory."""

import os
from functools import partial

import numpy as np
import pytest
from scipy.stats import linregress

from skpd_cli.cohort.store import scanning
from skpd_cli.cohort.store.image_store import map_array
from skpd_cli.cohort.store.selection import SelectedImages
from skpd_cli.inference.association import t_maps
from skpd_cli.inference.strips import Strips
from skpd_cli.outcomes.designs import StudyDesign
from skpd_cli.outcomes.sample import Sample


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="Only Linux hands pages back")
@pytest.mark.parametrize("selected", [False, True])
@pytest.mark.parametrize("memory", [0, 1 << 40])
def test_pages_are_handed_back_only_past_the_memory_and_the_map_stays_right(tmp_path, monkeypatch, selected, memory):
    rng, path, released = np.random.default_rng(0), tmp_path / "images.npy", []
    values = rng.standard_normal((201, 9, 11, 13), np.float32)
    np.save(path, values)
    before = path.read_bytes()
    advise, sysconf = os.posix_fadvise, os.sysconf
    monkeypatch.setattr(os, "sysconf", lambda name: memory if name == "SC_PHYS_PAGES" else sysconf(name))
    monkeypatch.setattr(os, "posix_fadvise", lambda *words: (advise(*words), released.append(words[1:3])))
    stored, rows = np.asarray(map_array(path)), np.arange(0, 201, 2 if selected else 1)
    images, y = SelectedImages(stored, rows) if selected else stored, rng.standard_normal(len(rows))
    sample = Sample(StudyDesign(np.empty((len(rows), 0))))

    strips = Strips(images, values[rows].mean(axis=0), np.ones(values.shape[1:], bool), sample.design)
    t, _ = t_maps(strips, y, sample, None, 2, partial(scanning.read_once, images))

    for voxel in [(0, 0, 0), (4, 5, 6), (8, 10, 12)]:
        line = linregress(values[rows, *voxel], y)
        assert t[voxel] == pytest.approx(line.slope / line.stderr, abs=1e-4)
    assert path.read_bytes() == before
    if memory:
        assert not released
    else:
        assert min(released)[0] == 0
        assert sum(max(released)) == len(before)
