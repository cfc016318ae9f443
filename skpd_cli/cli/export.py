from pathlib import Path
from typing import TYPE_CHECKING

from skpd_cli.cli.help import option
from skpd_cli.cli.options import OUT, Common, call_with_options, common_options, with_options
from skpd_cli.cli.output import region_table, show_each, wrapped

if TYPE_CHECKING:
    from skpd_cli.pipeline.export.command import Exported


@with_options(common=common_options)
def command(
    *,
    space: str | None = option("mni|input", "The grid of the exported images.  [default: mni, for images in MNI]"),
    template: Path | None = option("FILE", "A template in place of nilearn's MNI152."),
    alpha: float | None = option("P", "Keep only the regions with p_fwe at or under this."),
    specific: bool = option.flag("--specific", "Apply --alpha, then 0.05 by default, to p_specific."),
    atlas: str | None = option(
        "FILE|aal|jhu", "Name the regions from this label image.  [default: jhu; on a surface, desikan]"
    ),
    atlas_labels: Path | None = option("FILE", "Its names: FSL XML, BIDS TSV, or index and name a line."),
    terms: list[int] | None = option(
        "N", "Write this term alone, with its dictionary. Repeatable.  [default: all, if several]", "--term"
    ),
    out: Path = OUT,
    common: Common,
) -> None:
    """Write masks on the MNI template, pictures and the report.

    \b
    Example:
      skpd export
      skpd export --specific
    """
    from skpd_cli.pipeline.export.command import Exported, ExportRequest, run_export
    from skpd_cli.run.folder import RunFolder

    run = RunFolder(out)
    exports = run_export(run, call_with_options(ExportRequest, locals()))
    show_each(common.json, exports, Exported.to_json, _lines, f"Index: {run.index}")


def _lines(exported: "Exported") -> list[str]:
    record = exported.record
    table = region_table([name for name in record.columns if name != "label" or exported.has_own_atlas], record.regions)
    if record.n_dropped:
        column = "p_specific" if record.specific else "p_fwe"
        table = table if record.regions else f"{record.none_kept}."
        table += f"\n{record.n_dropped} with {column} above {record.alpha:g} left out."
    return [table, *map(wrapped, [*exported.findings, exported.verdict]), f"Report: {exported.report}"]
