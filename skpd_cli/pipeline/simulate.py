"""Write a simulated cohort and its truth."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.images.space import Space, nonzero_box
from skpd_cli.cohort.images.template import anatomy, mni_template, template_notice
from skpd_cli.cohort.store.image_store import create_array
from skpd_cli.cohort.surfaces.files import GIFTI
from skpd_cli.domain.mesh import SIDES, Cortex
from skpd_cli.run.commit.transaction import Transaction, begin
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.surfaces import spellings, write_surface
from skpd_cli.run.volumes import write_array, write_volume
from skpd_cli.simulate.brains import Brains, ball, tmt
from skpd_cli.simulate.cortices import Cortices
from skpd_cli.simulate.studies import PAPER_VOLUME, STUDIES, SimulatedStudy
from skpd_cli.system.errors import InputError, some
from skpd_cli.system.files import atomic, require_disk, write_text
from skpd_cli.system.parallel import single_blas_thread, thread_map
from skpd_cli.system.progress import progress

_README = "README.md"
_HEADING = "# Simulated data\n"
_STUDY_STREAM = 1 << 31  # of random numbers; apart from those that `Brains` draws from
_Drawn = tuple[np.ndarray, dict[str, np.ndarray]]  # each subject's signal, and the table's further columns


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
    """`r2`, `centre`, `radius` and `voxel_size` shape "brains" and "surface"; `sigma` is the other studies' noise."""
    if study not in STUDIES:
        raise InputError(f"--study must be one of {', '.join(STUDIES)}, not {study!r}.")
    plan = STUDIES[study]
    n = plan.n if n is None else n
    sigma = plan.sigma if sigma is None else sigma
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

    rng = np.random.default_rng([seed, _STUDY_STREAM])
    point = ",".join(f"{mm:g}" for mm in centre)
    cortices = brains = None
    if plan.on_surface:
        cortices = Cortices(seed)
        truth = -1.0 * cortices.disc(tuple(centre), radius)
        options = f"--r2 {r2:g} --centre {point} --radius {radius:g}"
    elif plan.coefficients:
        brains = _brains(None, seed) if plan.on_brains else None
        truth = plan.coefficients(rng)
        options = f"--sigma {sigma:g}"
    else:
        brains = _brains(voxel_size, seed)
        truth = -1.0 * (ball(brains.brain.shape, brains.affine, centre, radius) & brains.brain)
        options = f"--r2 {r2:g} --centre {point} --radius {radius:g} --voxel-size {voxel_size:g}"
    if not truth.any():
        raise InputError("The ball holds no voxel of the brain. Move --centre, or raise --radius.")
    run = RunFolder(out)
    with begin(run, "simulate") as transaction, single_blas_thread():
        _make_room(transaction, _files(run.root, plan, n), force)
        require_disk(run.root, n * (4 * truth.size if brains is None else int(brains.brain.sum())), "lower --n")
        folder = transaction.aside.root
        write_text(folder / _README, _readme(plan, f"skpd simulate --study {study} --n {n} --seed {seed} {options}"))
        if cortices is not None:
            signal, people = _write_cortices(folder, cortices, truth, n)
        elif brains is None:
            signal, people = _write_noise(folder, plan, truth, n, rng)
        else:
            signal, people = _write_brains(folder, plan, brains, truth, n, jobs)
        if plan.coefficients:
            y = signal + sigma * rng.standard_normal(n)
        else:
            y = tmt(signal, people["age"], people["sex"], r2, rng)
        rows = [("participant_id", plan.score, *people), *zip(_ids(n), y.tolist(), *people.values(), strict=True)]
        with atomic(folder / f"{plan.score}.csv") as scratch:
            np.savetxt(scratch, np.array(rows, object), fmt="%s", delimiter=",")
        transaction.commit()
    return {
        "study": study,
        "n_subjects": n,
        "images": str(run.root / ("images" if plan.on_brains or plan.on_surface else "images.npy")),
        "outcome": str(run.root / f"{plan.score}.csv"),
        "true_mask": str(next(path for path in _files(run.root, plan, 0) if path.name.startswith("true_mask"))),
    }


def _ids(n: int) -> list[str]:
    return [f"sub-{k:0{max(3, len(str(n)))}d}" for k in range(1, n + 1)]


def _files(folder: Path, plan: SimulatedStudy, n: int) -> list[Path]:
    """All that a study writes."""
    if plan.on_brains:
        names = ["true_mask.nii.gz", *(f"images/{id}_sim.nii.gz" for id in _ids(n))]
    elif plan.on_surface:
        volumes = ["true_mask.nii.gz", *(f"images/{id}_sim.nii.gz" for id in _ids(n))]
        names = [str(path) for volume in volumes for path in spellings(Path(volume), "".join(SIDES))]
    else:
        names = ["images.npy", "true_mask.npy", "true_coef.npy"]
    return [folder / name for name in (_README, f"{plan.score}.csv", *names)]


def _make_room(transaction: Transaction, files: list[Path], force: bool) -> None:
    """An earlier simulation is known by the command in its README."""
    folder = transaction.run.root
    owned = transaction.owned
    text = (folder / _README).read_text(errors="replace") if (folder / _README).is_file() else ""
    command = re.search(r"skpd simulate --study (\S+) --n (\d{1,7}) ", text) if text.startswith(_HEADING) else None
    old = _files(folder, STUDIES.get(command[1], STUDIES["circle"]), int(command[2])) if command else []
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
        t1, template_space = mni_template()
        space = template_space.crop(np.array(nonzero_box(t1 > 0.2)), PAPER_VOLUME)
    else:
        affine = np.diag([-voxel_size, voxel_size, voxel_size, 1.0])
        affine[:3, 3] = 90, -126, -72
        space = Space(tuple(round(mm / voxel_size) for mm in (182, 218, 182)), affine)
    return Brains(*anatomy(space), space.affine, seed)


def _write_brains(folder: Path, plan: SimulatedStudy, brains: Brains, truth: np.ndarray, n: int, jobs: int) -> _Drawn:
    ids = _ids(n)

    def write(index: int) -> tuple[float, float, str, str]:
        person = brains.person(index)
        image = person.image.round().astype(np.uint8)
        write_volume(folder / "images" / f"{ids[index]}_sim.nii.gz", image, brains.affine, "mni", "simulated by skpd")
        return plan.response(image, truth), person.age, person.sex, person.site

    rows = []
    with progress("Simulating", n) as advance:
        for row in thread_map(write, range(n), jobs):
            rows.append(row)
            advance(1)
    write_volume(folder / "true_mask.nii.gz", truth != 0, brains.affine, "mni", "simulated by skpd")
    signal, age, sex, site = map(np.array, zip(*rows, strict=True))
    return signal, {"age": age, "sex": sex, "site": site}


def _write_cortices(folder: Path, cortices: Cortices, truth: np.ndarray, n: int) -> _Drawn:
    cortex = Cortex(cortices.mesh, "".join(SIDES), GIFTI)
    rows = []
    with progress("Simulating", n) as advance:
        for index, id in enumerate(_ids(n)):
            person = cortices.person(index)
            write_surface(folder / "images" / f"{id}_sim.nii.gz", person.thickness, cortex)
            rows.append((person.thickness @ truth, person.age, person.sex))
            advance(1)
    write_surface(folder / "true_mask.nii.gz", truth != 0, cortex)
    signal, age, sex = map(np.array, zip(*rows, strict=True))
    return signal, {"age": age, "sex": sex}


def _write_noise(folder: Path, plan: SimulatedStudy, truth: np.ndarray, n: int, rng: np.random.Generator) -> _Drawn:
    signal = np.empty(n)
    with atomic(folder / "images.npy") as scratch:
        stack = create_array(scratch, (n, *truth.shape))
        for k in range(n):
            stack[k] = image = rng.standard_normal(truth.shape, np.float32)
            signal[k] = plan.response(image, truth)
    write_array(folder / "true_coef.npy", truth)
    write_array(folder / "true_mask.npy", truth != 0)
    return signal, {}


def _readme(plan: SimulatedStudy, command: str) -> str:
    images = (
        "The images are the MNI152 template (ICBM 2009a, McConnell Brain Imaging Centre, as shipped with nilearn)\n"
        f"with smooth random variation and an effect of age. The template's notice:\n\n{template_notice().strip()}"
        if plan.on_brains
        else "Every voxel of the images is independent standard normal noise."
    )
    if plan.on_surface:
        images = "The maps are made-up cortical thickness on fsaverage5: smooth random variation, and an effect of age."
    lines = [_HEADING, "Nothing here comes from a real participant.", images, plan.about, "", "Written by:", ""]
    return "\n".join([*lines, f"    {command}", ""])
