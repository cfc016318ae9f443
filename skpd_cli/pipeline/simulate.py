"""Write a simulated cohort and its truth."""

import csv
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.images.space import Space, nonzero_box
from skpd_cli.cohort.images.template import anatomy, mni_template
from skpd_cli.cohort.store.image_store import create_array
from skpd_cli.run.commit.transaction import Transaction, begin
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.volumes import write_array, write_volume
from skpd_cli.simulate.brains import Brains, add_noise, ball
from skpd_cli.simulate.studies import STUDIES, relu_response, true_coefficients
from skpd_cli.system.errors import InputError, some
from skpd_cli.system.files import atomic, require_disk, write_text
from skpd_cli.system.parallel import single_blas_thread, thread_map
from skpd_cli.system.progress import progress

_BALLS = ("one-ball", "two-balls")
_README = "README.md"
_HEADING = "# Simulated data\n"


def simulate(
    out: Path | str = "skpd_sim",
    *,
    study: str = "brains",
    n: int | None = None,
    seed: int = 0,
    r2: float = 0.4,
    sigma: float | None = None,
    centre: Sequence[float] = (34, -52, 38),
    radius: float = 12,
    voxel_size: float = 4,
    jobs: int = 1,
    force: bool = False,
) -> dict[str, Any]:
    """`r2`, `centre`, `radius` and `voxel_size` shape the study "brains"; `sigma` is the others' noise."""
    if study not in ("brains", *STUDIES):
        raise InputError(f"--study must be one of {', '.join(('brains', *STUDIES))}, not {study!r}.")
    n = (240 if study == "brains" else 1500 if study in _BALLS else 1000) if n is None else n
    sigma = (3 if study in _BALLS else 1) if sigma is None else sigma
    limits = {
        "n": (n, 2, 1e6),
        "seed": (seed, 0, 2**63),
        "r2": (r2, 0, 1),
        "sigma": (sigma, 0, 1e9),
        "radius": (radius, 1, 100),
        "voxel-size": (voxel_size, 1, 12),
    }
    for name, (value, low, high) in limits.items():
        if not low <= value <= high:
            raise InputError(f"--{name} must be from {low:g} to {high:g}, not {value}.")
    if len(centre) != 3:
        raise InputError("--centre takes three numbers: x,y,z in MNI millimetres.")

    rng = np.random.default_rng([seed, 1 << 31])
    brains = _brains(voxel_size if study == "brains" else None, seed) if study in ("brains", *_BALLS) else None
    if brains is not None and study == "brains":
        truth = -1.0 * (ball(brains.brain.shape, brains.affine, centre, radius) & brains.brain)
        point = ",".join(f"{mm:g}" for mm in centre)
        options = f"--r2 {r2:g} --centre {point} --radius {radius:g} --voxel-size {voxel_size:g}"
    else:
        truth, options = true_coefficients(study, rng), f"--sigma {sigma:g}"
    if not truth.any():
        raise InputError("The ball holds no voxel of the brain. Move --centre, or raise --radius.")
    run = RunFolder(out)
    with begin(run, "simulate") as transaction:
        _make_room(transaction, _files(run.root, study, n), force)
        require_disk(run.root, n * (4 * truth.size if brains is None else int(brains.brain.sum())), "lower --n")
        folder, ids = transaction.aside.root, _ids(n)
        command = f"skpd simulate --study {study} --n {n} --seed {seed} {options}"
        write_text(folder / _README, _readme(study, command, brains is not None))
        columns: dict[str, Any] = {}
        with single_blas_thread():
            if brains is None:
                signal = _write_noise(folder, truth, n, study == "nonlinear", rng)
            else:
                signal, columns = _write_brains(folder, brains, truth, ids, jobs)
        if study == "brains":
            name = "tmt"
            age, male = np.array(columns["age"]), np.array(columns["sex"]) == "M"
            y = (60 + 0.5 * (age - 63) + 1.5 * male + 9 * add_noise(signal, r2, rng)).round(2)
        else:
            name, y = "outcome", signal + sigma * rng.standard_normal(n)
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            [["participant_id", name, *columns], *zip(ids, y.tolist(), *columns.values(), strict=True)]
        )
        write_text(folder / f"{name}.csv", text.getvalue())
        transaction.commit()
    ending = "npy" if brains is None else "nii.gz"
    return {
        "study": study,
        "n_subjects": n,
        "images": str(run.root / ("images.npy" if brains is None else "images")),
        "outcome": str(run.root / f"{name}.csv"),
        "true_mask": str(run.root / f"true_mask.{ending}"),
    }


def _ids(n: int) -> list[str]:
    return [f"sub-{k:0{max(3, len(str(n)))}d}" for k in range(1, n + 1)]


def _files(folder: Path, study: str, n: int) -> list[Path]:
    """All that a study writes."""
    names = [_README, "tmt.csv" if study == "brains" else "outcome.csv"]
    if study in ("brains", *_BALLS):
        names += ["true_mask.nii.gz", *(f"images/{id}_sim.nii.gz" for id in _ids(n))]
    else:
        names += ["images.npy", "true_mask.npy", "true_coef.npy"]
    return [folder / name for name in names]


def _make_room(transaction: Transaction, files: list[Path], force: bool) -> None:
    """An earlier simulation is known by the command in its README."""
    folder, owned = transaction.run.root, transaction.owned
    text = (folder / _README).read_text(errors="replace") if (folder / _README).is_file() else ""
    command = re.search(r"skpd simulate --study (\S+) --n (\d{1,7}) ", text) if text.startswith(_HEADING) else None
    old = _files(folder, command[1], int(command[2])) if command else []
    owned.adopt(old)
    if others := [path for path in files if os.path.lexists(path) and not owned.owns(path)]:
        raise InputError(
            f"{folder} holds files that were not simulated, or were changed since: {some(others)}. Move them, or give "
            "--out another folder."
        )
    if any(map(owned.owns, old + files)) and not force:
        raise InputError(f"{folder} already holds a simulated cohort. Add --force, or give --out another folder.")
    transaction.check(files)
    transaction.drop(old + owned.known_in(folder / "images"))


def _brains(voxel_size: float | None, seed: int) -> Brains:
    """On a LAS grid of that voxel size, as FSL writes them; None is the paper's 80×96×80 over the brain."""
    if voxel_size is None:
        t1, own = mni_template()
        space = own.crop(np.array(nonzero_box(t1 > 0.2)), (80, 96, 80))
    else:
        affine = np.diag([-voxel_size, voxel_size, voxel_size, 1.0])
        affine[:3, 3] = 90, -126, -72
        space = Space(tuple(round(mm / voxel_size) for mm in (182, 218, 182)), affine)
    return Brains(*anatomy(space), space.affine, seed)


def _write_brains(
    folder: Path, brains: Brains, truth: np.ndarray, ids: list[str], jobs: int
) -> tuple[np.ndarray, dict[str, Any]]:
    def write(index: int) -> tuple[float, float, str, str]:
        person = brains.person(index)
        image = person.image.round().astype(np.uint8)
        write_volume(folder / "images" / f"{ids[index]}_sim.nii.gz", image, brains.affine, "mni", "simulated by skpd")
        return float(np.vdot(truth, image)), person.age, person.sex, person.site

    rows = []
    with progress("Simulating", len(ids)) as advance:
        for row in thread_map(write, range(len(ids)), jobs):
            rows.append(row)
            advance(1)
    write_volume(folder / "true_mask.nii.gz", truth != 0, brains.affine, "mni", "simulated by skpd")
    signal, *columns = zip(*rows, strict=True)
    return np.array(signal), dict(zip(("age", "sex", "site"), columns, strict=True))


def _write_noise(folder: Path, truth: np.ndarray, n: int, relu: bool, rng: np.random.Generator) -> np.ndarray:
    signal = np.empty(n)
    with atomic(folder / "images.npy") as scratch:
        stack = create_array(scratch, (n, *truth.shape))
        for k in range(n):
            stack[k] = image = rng.standard_normal(truth.shape, np.float32)
            signal[k] = relu_response(image, truth) if relu else np.vdot(truth, image)
    write_array(folder / "true_coef.npy", truth)
    write_array(folder / "true_mask.npy", truth != 0)
    return signal


def _readme(study: str, command: str, brains: bool) -> str:
    images = (
        "The images are the MNI152 template (ICBM 2009a, McConnell Brain Imaging Centre, as shipped with nilearn)\n"
        "with smooth random variation and an effect of age."
        if brains
        else "Every voxel of the images is independent standard normal noise."
    )
    outcome = (
        "`tmt` rises with age, and as the intensity inside `true_mask` falls."
        if study == "brains"
        else "The outcome depends on the voxels inside `true_mask` only."
    )
    lines = [_HEADING, "Nothing here comes from a real participant.", images, outcome, "", "Written by:", ""]
    return "\n".join([*lines, f"    {command}", ""])
