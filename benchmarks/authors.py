"""`--preset paper` against the authors' package: the same arrays, one term, the same three λ.

    python -m venv .venv-authors
    .venv-authors/bin/pip install "numpy<2" SKPD==0.0.6 pandas seaborn k3d scikit-learn
    python -m benchmarks.authors .venv-authors/bin/python

Both are timed from arrays in memory to the fitted coefficients, on all cores, and as whole processes. The 2D row
has the medians of nine rounds.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import GRID, brains, shared_data, timed
from benchmarks.results import publish
from skpd_cli import SKPDRegressor
from skpd_cli.simulate.studies import STUDIES

_START = """
import json, sys, time, numpy as np
folder, lams = sys.argv[1], json.loads(sys.argv[2])
X, y = np.load(sys.argv[3]), np.load(folder + "/y.npy")
"""
_END = """
np.savez(folder + "/result.npz", seconds=time.perf_counter() - start, coef=coef)
"""
_THEIRS = """
import SKPD
X -= X.mean(axis=0)  # their model has no intercept
start = time.perf_counter()
p, d = [[size // 8] for size in X.shape[1:]] + [[1]], [[8]] * (X.ndim - 1) + [[1]]
a, b, *_ = SKPD.skpdRegressor(p[0], p[1], d[0], d[1], p[2], d[2], lams, [0], None, list(X), list(y), [1], n_cores=None)
coef = SKPD.func_kron_ab(a, b, 1, p[0][0], p[1][0], 8, 8, p[2][0], d[2][0])[2][-1]
"""
_OURS = """
from skpd_cli import SKPDRegressor
start = time.perf_counter()
coef = SKPDRegressor(preset="paper", lam=lams, n_jobs=-1).fit(X, y).coef_
"""


def compare(python: str, folder: Path, images: Path, y: np.ndarray, lams: list[float], rounds: int) -> list[str]:
    np.save(folder / "y.npy", y - y.mean())
    runs = []
    for interpreter, body in [(python, _THEIRS), (sys.executable, _OURS)] * rounds:
        whole = timed(interpreter, "-W", "ignore", "-c", _START + body + _END, folder, json.dumps(lams), images)[0]
        with np.load(folder / "result.npz") as result:
            runs.append((float(result["seconds"]), whole, result["coef"].ravel()))
            print(interpreter, *runs[-1][:2], flush=True)
    theirs, ours = (np.median([run[:2] for run in runs[side::2]], axis=0) for side in (0, 1))
    ratios = [f"{theirs[k]:.1f} / {ours[k]:.2f} = {theirs[k] / ours[k]:.0f} ×" for k in (0, 1)]
    return [", ".join(map(str, lams)), *ratios, f"{np.corrcoef(runs[0][2], runs[1][2])[0, 1]:.3f}"]


def main() -> None:
    rng = np.random.default_rng(0)
    python = sys.argv[1]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth = np.load(shared_data() / "paper_signals" / "butterfly.npy")
        flat = rng.standard_normal((1000, 128, 128))
        np.save(folder / "flat.npy", flat)
        y = np.tensordot(flat, truth) + rng.standard_normal(1000)
        rows = [["128×128, butterfly, n = 1000", *compare(python, folder, folder / "flat.npy", y, [2, 1, 0.4], 9)]]
        # On the lesion maps their least-squares step diverges. White noise keeps it well conditioned.
        solid = brains(944).values / 10 + rng.standard_normal((944, *GRID), np.float32)
        np.save(folder / "solid.npy", solid)
        y = solid[:, STUDIES["one-ball"].coefficients(rng) != 0].sum(axis=1, dtype=float) + 3 * rng.standard_normal(944)
        lam = SKPDRegressor(preset="paper", n_jobs=-1).fit(solid, y).lam_
        del solid
        lams = [round(share * lam, 2) for share in (1.5, 1, 0.7)]
        rows.append(["80×96×80, one ball, n = 944", *compare(python, folder, folder / "solid.npy", y, lams, 1)])
    publish("authors", ["Data", "λ", "Fit: their s / our s", "Whole process", "Correlation of the coefficients"], rows)


if __name__ == "__main__":
    main()
