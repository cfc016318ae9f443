"""A cohort small enough to fit in milliseconds, and ways to look at a run folder."""

import glob
import os
from functools import cache
from pathlib import Path

import numpy as np
from jinja2 import Environment
from matplotlib.figure import Figure
from PIL import Image

from skpd_cli.inference import findings
from skpd_cli.kronecker.settings import Options
from skpd_cli.pipeline.export import export, report
from skpd_cli.pipeline.fit import files, fit
from skpd_cli.pipeline.permute import permute
from skpd_cli.pipeline.preprocess import Inputs
from skpd_cli.regions import sampler
from skpd_cli.report import canvas
from tests.helpers import write_csv

RUN = Path("run")
QUICK = Options(block=2, shifts=1, dictionary="flat", lam=0.5)
QUICK_FLAGS = ["--block", 2, "--shifts", 1, "--dictionary", "flat", "--lambda", 0.5, "--cv", 2, "--jobs", 1]
_version = cache(files.version)
_templates = {}


def write_tiny(n=14):
    """Two stacks of 4×4 images, and a table in which `a` and `b` follow opposite corners of the first."""
    rng = np.random.default_rng(0)
    images = rng.standard_normal((n, 4, 4), np.float32)
    np.save("stack.npy", images)
    np.save("other.npy", images + 0.1 * rng.standard_normal(images.shape, np.float32))
    a, b = images[:, :2, :2].sum(axis=(1, 2)), images[:, 2:, 2:].sum(axis=(1, 2))
    rows = [
        {"id": f"s{k}", "a": round(float(a[k]), 2), "b": round(float(b[k]), 2), "site": "xy"[k % 2]} for k in range(n)
    ]
    write_csv("y.csv", rows)
    return rows


def tiny(column="a", images="stack.npy", **options):
    return Inputs(**{"images": [images], "outcome": "y.csv", "column": column, "id_column": "id"} | options)


def fit_tiny(column="a", images="stack.npy", out=RUN, force=False, cv=2, **options):
    return fit(QUICK, out, inputs=tiny(column, images, **options), cv=cv, force=force)


def full_run(out=RUN):
    fit_tiny(out=out)
    permute(out, n=3, alpha=0.5)
    export(out)
    return out


def skip_drawing(monkeypatch):
    picture = b"\x89PNG and so on IEND\xaeB`\x82"
    monkeypatch.setattr(report, "_map_drawings", lambda *arguments: {"overlay": lambda: picture})
    monkeypatch.setattr(canvas, "for_screen", bytes)
    monkeypatch.setattr(report, "chart_drawings", lambda *arguments: {"effects": lambda: picture})


def skip_rendering(monkeypatch):
    """The figures are built, so a fault in that shows, but each is saved as one pixel."""
    monkeypatch.setattr(Figure, "savefig", lambda figure, file, **options: Image.new("L", (1, 1)).save(file, "png"))


def hurry_posterior(monkeypatch):
    """For tests that fit many times over, and are not about the regions."""
    monkeypatch.setattr(sampler, "_WARM_UP", 1)
    monkeypatch.setattr(sampler, "_FIRST_SWEEPS", 2)
    monkeypatch.setattr(findings, "_AGREED", 2)


def hurry(monkeypatch):
    """For tests that run commands hundreds of times, and look only at the files."""
    skip_drawing(monkeypatch)
    hurry_posterior(monkeypatch)
    monkeypatch.setattr(files, "version", _version)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    remember(monkeypatch, Environment, "compile", lambda environment, source, *names: source, _templates)


def remember(monkeypatch, owner, name, key, known):
    """Compute once what writes nothing."""
    function = getattr(owner, name)

    def remembered(*arguments):
        if key(*arguments) not in known:
            known[key(*arguments)] = function(*arguments)
        return known[key(*arguments)]

    monkeypatch.setattr(owner, name, remembered)


def visible(folder=RUN):
    """The content of every file that `ls -R` shows."""
    names = glob.glob("**", root_dir=folder, recursive=True)  # noqa: PTH207 (unlike Path.glob, it skips hidden files)
    return {name: path.read_bytes() for name in names if (path := Path(folder, name)).is_file()}


def hidden(folder=RUN):
    names = (path.relative_to(folder) for path in Path(folder).rglob("*"))
    return {str(name) for name in names if any(part[0] == "." for part in name.parts)}
