"""Fit the model to the stored cohort, and write its regions."""

import platform
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli import __version__
from skpd_cli.cohort.store import Cohort
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.inference.crossval import HeldOut, cross_validate, scores
from skpd_cli.model.fitted import Model
from skpd_cli.model.outcome import Binomial, Sample, expit
from skpd_cli.model.procedure import Procedure, Result
from skpd_cli.model.rearrange import Shape
from skpd_cli.model.settings import Options, Settings
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.run.folder import DEFAULT_FOLDER, FORMAT_VERSION, RunFolder, read_versioned
from skpd_cli.run.results import update_region_table
from skpd_cli.run.tables import write_table
from skpd_cli.run.volumes import write_volume
from skpd_cli.system.errors import InputError, some
from skpd_cli.system.files import fingerprint, write_arrays, write_json
from skpd_cli.system.parallel import single_blas_thread
from skpd_cli.system.progress import log, progress

_MIN_CLASS = 5


def fit(
    options: Options | None = None,
    out: Path | str = DEFAULT_FOLDER,
    *,
    inputs: Inputs | None = None,
    cv: int = 5,
    jobs: int = 1,
    force: bool = False,
    command: Sequence[str] = (),
) -> dict[str, Any]:
    """Preprocess first if `inputs` are given. Returns the content of `fit.json`."""
    run, asked = RunFolder(out), options or Options()
    asked.check()
    if cv == 1 or cv < 0:
        raise InputError(f"--cv must be 0 (off) or at least 2, not {cv}.")
    if inputs is None:
        cohort = run.require_cohort()
    else:
        early = replace(asked, adjust=asked.adjust or inputs.adjust)
        cohort = preprocess(
            inputs,
            out,
            jobs=jobs,
            force=force,
            check=lambda study, shape: _resolve(early, shape, study.outcome, study.y, study.terms, cv),
        )
    covariates = cohort.variables["covariates"]
    asked = replace(asked, adjust=asked.adjust or cohort.info["adjust"])
    settings = _resolve(asked, cohort.recipe.target.shape, cohort.outcome, cohort.variables["outcome"], covariates, cv)
    key = fingerprint(cohort.info["fingerprint"], asdict(settings), cv)
    old = None if force else read_versioned(run.fit)
    if old is not None and old["key"] != key:
        changed = [name for name, value in _as_json(settings, cv).items() if old["settings"][name] != value]
        raise InputError(
            f"{run.root} holds a fit that differs in {some(changed) or 'its cohort'}. Add --force to replace it and "
            "its tests, or give --out another folder."
        )
    if old is not None and all(path.exists() for path in (run.model, run.coef, run.labels, run.mask, run.regions)):
        log.info("Reusing the fit in %s.", run.root)
        return _warned(old)

    run.require_writable()
    y = cohort.response(settings.family)
    if settings.family == "gaussian" and len(np.unique(y)) == 2:
        log.warning("The outcome '%s' has two values only; --family binomial may suit it better.", cohort.outcome.name)
    with single_blas_thread(), progress("Fitting", 1 + cv) as advance:
        procedure = Procedure(cohort.cells(settings.cell, jobs), settings, covariates, jobs)
        result = procedure.run(y)
        advance(1)
        held = cross_validate(procedure, y, cv, advance) if cv else None
        model = Model.from_result(procedure, result)
    regions = _describe_regions(cohort, model, result)
    accuracy = {} if held is None else scores(held, y, settings.family)
    document = {
        "format_version": FORMAT_VERSION,
        "key": key,
        "fingerprint": fingerprint(key, f"{result.statistic:.5g}", [region["voxels"] for region in regions]),
        "cohort": cohort.info["fingerprint"],
        "outcome": cohort.outcome.name,
        "classes": _classes(cohort) if settings.family == "binomial" else None,
        "covariates": [variable.name for variable in cohort.covariates],
        "n_subjects": cohort.n,
        "n_regions": len(regions),
        "cv_r2": None,
        "cv_auc": None,
        **accuracy,
        "statistic": result.statistic,
        "regions": regions,
        "rank": model.rank,
        "combination": result.combination,
        "whole_blocks": result.whole_blocks,
        "lambda": [solution.lam for solution in result.solutions],
        "settings": _as_json(settings, cv),
        "converged": not result.unconverged and (held is None or held.converged),
        "warnings": _warnings(settings, model, result, held, accuracy),
        "command": list(command),
        "versions": {"skpd-cli": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("numpy", "scipy", "nibabel", "nilearn", "scikit-learn")},
    }
    _write(run, cohort, model, result, held, document)
    return _warned(document)


def _resolve(
    options: Options, shape: Shape, outcome: Variable, y: np.ndarray, covariates: np.ndarray, cv: int
) -> Settings:
    """The settings, once it is clear that these subjects can support them."""
    settings, (n, terms) = options.resolve(shape), covariates.shape
    if cv > n or (cv and n - -(-n // cv) < terms + 4):
        raise InputError(f"--cv {cv} does not suit {n} subjects and {terms} covariate terms. Choose another, or 0.")
    inner = 0.8 if settings.criterion == "cv" else 1
    settings.check_subjects(int(n * inner), terms, " in each tuning fold" * (inner < 1))
    if cv:
        settings.check_subjects(int((n - -(-n // cv)) * inner), terms, " in each training fold")
    values, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
    if settings.family == "gaussian" and outcome.levels:
        raise InputError(
            f"The outcome '{outcome.name}' holds two classes ({some(outcome.levels)}). Add --family binomial."
        )
    if settings.family == "binomial":
        if len(values) != 2:
            raise InputError(
                f"--family binomial needs two classes, but '{outcome.name}' has {len(values)} values. "
                "Merge them with --recode, or drop --family."
            )
        if counts.min() < _MIN_CLASS:
            raise InputError(
                f"Too few subjects: the smaller class of '{outcome.name}' has {counts.min()}, and at least "
                f"{_MIN_CLASS} are needed. Check the column, or add subjects."
            )
        if Binomial(codes.astype(float), Sample(np.ones(n), covariates)).null.loss < 1:
            raise InputError(f"The covariates alone separate the classes of '{outcome.name}'. Use fewer --covariates.")
    return settings


def _as_json(settings: Settings, cv: int) -> dict[str, Any]:
    return {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(settings).items()} | {
        "cv": cv
    }


def _classes(cohort: Cohort) -> list[str]:
    return list(cohort.outcome.levels) or [f"{value:g}" for value in np.unique(cohort.variables["outcome"])]


def _warnings(
    settings: Settings, model: Model, result: Result, held: HeldOut | None, accuracy: dict[str, float]
) -> list[str]:
    notes = [result.convergence_warning()] if result.unconverged else []
    if held is not None and not held.converged and not notes:
        notes.append("The solver did not converge in every cross-validation fold; its last iterates were used.")
    gain = accuracy.get("cv_r2", accuracy.get("cv_auc", 1) - accuracy.get("cv_auc_covariates", 0))
    if model.rank and gain <= 0:
        notes.append("The images do not improve the held-out predictions, so these regions may be noise. Test them.")
    if settings.rank != "auto" and 0 < model.rank < int(settings.rank) and settings.activation == "identity":
        notes.append(f"Only {model.rank} of the {settings.rank} terms kept any weight; the others were dropped.")
    if settings.preset != "paper" and settings.lam and min(settings.lam) >= 1:
        notes.append("--lambda is a share of the smallest λ that selects nothing, so from 1 up no region is found.")
    return notes


def _warned(document: dict[str, Any]) -> dict[str, Any]:
    for note in document["warnings"]:
        log.warning(note)
    return document


def _describe_regions(cohort: Cohort, model: Model, result: Result) -> list[dict[str, Any]]:
    if result.maps is None:
        return []
    space, maps, regions = cohort.recipe.target, result.maps, []
    voxels = np.argwhere(maps.labels)
    owners = maps.labels[tuple(voxels.T)]
    for label, statistic in enumerate(result.statistics, 1):
        members = voxels[owners == label]
        at = tuple(members.T)
        # The weights are flat inside a block, so of equal voxels take the one nearest their middle.
        top = members[maps.weights[at] >= maps.weights[at].max() * (1 - 1e-6)]
        peak = top[np.square(top - top.mean(axis=0)).sum(axis=1).argmin()]
        x, y, z = (space.affine @ [*[*peak, 0, 0][:3], 1])[:3].round(2) + 0.0
        regions.append(
            {
                "region": label,
                "x": float(x),
                "y": float(y),
                "z": float(z),
                "volume_mm3": round(len(members) * abs(float(np.linalg.det(space.affine))), 2),
                "sign": 1 if model.coef[at].sum() >= 0 else -1,
                "stability": float(maps.votes[at].max()),
                "statistic": float(statistic),
                "voxels": len(members),
                "peak_voxel": peak.tolist(),
            }
        )
    return regions


def _write(
    run: RunFolder,
    cohort: Cohort,
    model: Model,
    result: Result,
    held: HeldOut | None,
    document: dict[str, Any],
) -> None:
    try:
        same = (read_versioned(run.fit) or {}).get("fingerprint") == document["fingerprint"]
    except InputError:
        same = False
    if not same:
        run.clear_fit()
    affine = cohort.recipe.target.affine
    labels = (np.zeros(model.coef.shape) if result.maps is None else result.maps.labels).astype(np.int16)
    write_arrays(run.model, **model.to_arrays(), labels=labels, fit=np.array(document["fingerprint"]))
    write_volume(run.coef, model.coef.astype(np.float32), affine)
    write_volume(run.labels, labels, affine)
    write_volume(run.mask, labels > 0, affine)
    steps = (
        {
            "grid": grid,
            "lambda": step.lam,
            "criterion": step.criterion,
            "chosen": int(step.lam == solution.lam),
        }
        for grid, solution in enumerate(result.solutions)
        for step in solution.path
    )
    write_table(run.tuning, ["grid", "lambda", "criterion", "chosen"], steps)
    if held is not None:
        link = expit if document["classes"] else np.asarray
        columns = {
            "id": cohort.variables["ids"],
            "fold": held.folds + 1,
            "outcome": cohort.response(document["settings"]["family"]),
            "prediction": link(held.eta),
            "covariates_only": link(held.baseline),
        }
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        write_table(run.heldout, list(columns), (dict(zip(columns, row, strict=True)) for row in rows))
    update_region_table(run, document)
    write_json(run.fit, document)
