"""hidimstat's EnCluDL beside `p_specific`: false regions, power and time, on the same outcomes in ixi grey.

    python -m venv .venv-hidimstat
    .venv-hidimstat/bin/pip install hidimstat==0.4.0 packaging
    python -m benchmarks.encludl .venv-hidimstat/bin/python [--runs 12]

EnCluDL gets the cells that `skpd` reads, standardised. Its regions are the connected sets that it selects at a
family-wise 0.05. Its clusterings do not depend on the outcome, so only the timed first run makes them.
The number of clusters (of 100, 200 and 500) and the nodewise penalty (of 0.03, 0.1 and 0.3) were chosen on stream 1.
"""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.common import ALPHA, JOBS, SKPD, ixi, timed
from benchmarks.regions import DRAWS, STREAM
from benchmarks.results import peer_options, publish, resumable
from benchmarks.truths import draw
from skpd_cli.domain.cells import unpool
from skpd_cli.inference.analysis import Analysis
from skpd_cli.simulate.planting import score_regions

KINDS = ("12 mm ball", "Global", "Patchy")
_THEIRS = """
import sys, numpy as np
from hidimstat import DesparsifiedLasso
from hidimstat.ensemble_clustered_inference import EnCluDL
from sklearn.cluster import FeatureAgglomeration
from sklearn.feature_extraction.image import grid_to_graph
folder, name, jobs, clusters = sys.argv[1], sys.argv[2], int(sys.argv[3]), 200
X, live, y = (np.load(f"{folder}/{stem}.npy") for stem in ("X", "live", name))
ward = FeatureAgglomeration(clusters, connectivity=grid_to_graph(*live.shape, mask=live), memory=f"{folder}/cache")
lasso = DesparsifiedLasso(preconfigure_model_x_path=None, alpha_max_fraction=0.03)
model = EnCluDL(lasso, ward, n_bootstraps=10, adaptive_aggregation=True, n_jobs=jobs, random_state=0)
model.fit_importance(X, y)
np.save(f"{folder}/{name}-selected.npy", model.fwer_selection(0.05, n_tests=clusters))
"""


def share(runs: list[dict[str, float]], key: str) -> str:
    return f"{np.mean([run[key] for run in runs]):.1%}"


def main() -> None:
    arguments = peer_options(__doc__)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        images = ixi(folder / "grey", "grey")
        cells = images.cells
        images.prepare()
        parts = ndimage.label(cells.rows >= 0)[0]
        live = parts == np.bincount(parts[parts > 0]).argmax()  # Ward's clustering needs one connected piece
        values = cells.values[cells.rows[live]].astype(float)
        np.save(folder / "X.npy", (values / np.maximum(values.std(axis=1, keepdims=True), 1e-9)).T)
        np.save(folder / "live.npy", live)

        def select(y: np.ndarray, tag: str, jobs: int = 1) -> np.ndarray:
            np.save(folder / f"{tag}.npy", y)
            command = [arguments.python, "-W", "ignore", "-c", _THEIRS, name, tag, str(jobs)]
            subprocess.run(command, check=True, capture_output=True)
            selected = np.zeros(live.shape, bool)
            selected[live] = np.load(folder / f"{tag}-selected.npy") != 0
            return ndimage.label(unpool(selected, cells.cell, images.space.shape))[0]

        def theirs(kind: str, run: int) -> dict[str, object]:
            truth, y = draw(images, kind, 0.5, STREAM, run)
            labels = select(y, f"{kind}-{run}")
            return score_regions(truth, labels, range(1, labels.max() + 1))

        def ours(kind: str, run: int) -> dict[str, object]:
            truth, y = draw(images, kind, 0.5, STREAM, run)
            analysis = Analysis.fit(images.shared_procedure(), y, images.domain)
            return score_regions(truth, analysis.findings.maps.labels, analysis.specific(DRAWS, run, ALPHA))

        start = time.perf_counter()
        select(images.outcome, "age", JOBS)
        seconds = [time.perf_counter() - start]
        seconds += [
            sum(timed(*SKPD, command, "--out", folder / "grey", "--quiet")[0] for command in ("fit", "permute"))
        ]
        rows = []
        for kind in KINDS:
            both = [
                resumable(f"encludl {method.__name__} {kind}", partial(method, kind), range(arguments.runs))
                for method in (theirs, ours)
            ]
            if kind == KINDS[0]:
                rows.append([f"{kind}: true region found", *(share(runs, "found") for runs in both)])
            rows += [[f"{kind}: a false region", *(share(runs, "false") for runs in both)]]
        rows.append(["Seconds for age, as whole commands", *(f"{spent:.0f}" for spent in seconds)])
    publish("encludl", [f"{arguments.runs} runs each", "EnCluDL", "`skpd`"], rows)


if __name__ == "__main__":
    main()
