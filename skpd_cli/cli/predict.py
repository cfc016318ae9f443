from pathlib import Path

from skpd_cli.cli import options as shared
from skpd_cli.cli.help import option
from skpd_cli.cli.options import Common, call_with_options, common_options, image_list, with_options
from skpd_cli.cli.output import show


@with_options(common=common_options)
def command(
    *,
    images: list[str] | None = shared.IMAGE_FILES,
    images_from: Path | None = shared.IMAGES_FROM,
    ids: Path | None = shared.IDS,
    table: Path | None = option("FILE", "IDs and covariates of the new subjects."),
    where: list[str] | None = shared.WHERE,
    id_column: str | None = shared.ID_COLUMN,
    image_column: str | None = shared.IMAGE_COLUMN,
    missing: list[str] | None = shared.MISSING,
    real: list[str] | None = shared.REAL,
    recode: list[str] | None = shared.RECODE,
    decimal: str | None = shared.DECIMAL,
    encoding: str | None = shared.ENCODING,
    sheet: str | None = shared.SHEET,
    background: bool = option.flag("--background", "Predict with the diffuse background too, not only the regions."),
    replication: Path | None = option("FILE", "Write the accuracy and the regions' effects in the new cohort here."),
    out: Path = shared.OUT,
    common: Common,
) -> None:
    """Print a tab-separated table of predictions for new images.

    \b
    Example:
      skpd predict --images new/*.nii.gz --table new.csv > scores.tsv
    """
    from skpd_cli.cohort.tables.values import Rules
    from skpd_cli.pipeline.predict.command import PredictRequest, run_predict
    from skpd_cli.run.folder import RunFolder
    from skpd_cli.run.tables import format_table

    rules = Rules(missing or (), recode or (), decimal, real or ())
    request = call_with_options(PredictRequest, locals(), images=image_list(images), rules=rules)
    document = run_predict(RunFolder(out), request)
    rows = document["predictions"]
    show(
        common.json,
        document,
        format_table(list(dict.fromkeys(name for row in rows for name in row)), rows).removesuffix("\n"),
    )
