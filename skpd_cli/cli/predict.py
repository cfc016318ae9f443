from pathlib import Path
from typing import Annotated

from skpd_cli.cli import options as shared
from skpd_cli.cli.options import Common, common_options, flag, image_list, option, with_options
from skpd_cli.cli.output import show


@with_options(common=common_options)
def command(
    *,
    images: shared.Images = None,
    images_from: shared.ImagesFrom = None,
    table: Annotated[Path | None, option("FILE", "IDs and covariates of the new subjects.")] = None,
    id_column: shared.IdColumn = None,
    image_column: shared.ImageColumn = None,
    missing: shared.Missing = None,
    real: shared.Real = None,
    recode: shared.Recode = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
    sheet: shared.Sheet = None,
    background: Annotated[
        bool, flag("--background", "Predict with the diffuse background too, not only the regions.")
    ] = False,
    replication: Annotated[
        Path | None, option("FILE", "Write the accuracy and the regions' effects in the new cohort here.")
    ] = None,
    out: shared.Out = Path("skpd_out"),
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

    request = PredictRequest(
        images=image_list(images),
        images_from=images_from,
        table=table,
        id_column=id_column,
        image_column=image_column,
        rules=Rules(missing or (), recode or (), decimal, real or ()),
        encoding=encoding,
        sheet=sheet,
        jobs=common.jobs,
        background=background,
        replication=replication,
    )
    done = run_predict(RunFolder(out), request)
    document: dict[str, object] = {"predictions": done.rows}
    if done.replication is not None:
        document["replication"] = done.replication
    show(common.json, document, format_table(list(done.rows[0]), done.rows).removesuffix("\n"))
