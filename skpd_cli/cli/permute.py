from pathlib import Path
from typing import TYPE_CHECKING

from skpd_cli.cli.help import option
from skpd_cli.cli.options import OUT, Common, call_with_options, common_options, with_options
from skpd_cli.cli.output import answer_tables, region_table, show_each, wrapped
from skpd_cli.system.errors import P_FORMAT

if TYPE_CHECKING:
    from skpd_cli.pipeline.permute.command import ShardDone, Tested


@with_options(common=common_options)
def command(
    *,
    n: int | None = option("N", "Permutations in all.  [default: 500]", "--n"),
    method: str | None = option("outcome|region", "outcome gives p-values; region, the paper's redetection rate."),
    within: str | None = option("COLUMN", "Permute only inside the strata of this column, such as sites."),
    alpha: float = option("P", "The level of the verdict.", default=0.05),
    shard: str | None = option("K/N|auto", "Compute one part; auto reads it from a Slurm job array."),
    merge: bool = option.flag("--merge", "Join the shards' parts."),
    scheduler: str | None = option("ADDRESS", "Run on this Dask scheduler."),
    seed: int | None = option("N", "Seed for the permutations.  [default: 0]"),
    out: Path = OUT,
    common: Common,
) -> None:
    """Test the fit: is there a signal, and is any region singled out?

    \b
    Example:
      skpd permute --n 500
      skpd permute --n 5000 --shard 3/20      # then: skpd permute --merge
    """
    from skpd_cli.pipeline.permute.command import PermuteRequest, run_permute
    from skpd_cli.run.folder import RunFolder

    tested = run_permute(RunFolder(out), call_with_options(PermuteRequest, locals()))
    footer = "Across several scores, go by p_study."
    show_each(common.json, tested, lambda done: done.to_json(), lambda done: _lines(done, alpha), footer)


def _lines(done: "ShardDone | Tested", alpha: float) -> list[str]:
    from skpd_cli.pipeline.permute.command import ShardDone
    from skpd_cli.report.verdict import verdict
    from skpd_cli.report.where import other_side_sentence
    from skpd_cli.run.records.derived import PermutationRecord

    if isinstance(done, ShardDone):
        return [f"Shard {done.shard} is done: {done.n_in_shard} of {done.n_permutations} permutations."]
    record = done.record
    table = region_table(done.results.columns, done.results.rows)
    if not isinstance(record, PermutationRecord):
        return [f"Redetection in {record.n_permutations} shuffles of the regions. The rate is not a p-value.", table]
    headline = f"Global p = {record.p_global:{P_FORMAT}} from {record.n_permutations} permutations"
    headline += " (Monte Carlo 95% interval {:.3g} to {:.3g})".format(*record.p_global_interval)
    unsure = ", ".join(
        str(row.region)
        for row in record.regions
        if any(bounds and bounds[0] < alpha < bounds[1] for bounds in (row.p_fwe_interval, row.p_specific_interval))
    )
    doubt = f"Monte Carlo error leaves region {unsure} on either side of {alpha:g}; raise --n." if unsure else ""
    sides = {
        row.region: other_side_sentence(done.results, row) for row in done.results.rows if row.status == "specific"
    }
    words = [f"Region {label}: {sentence}" for label, sentence in sides.items() if sentence]
    return [headline, table, doubt, *words, *answer_tables(done.results), wrapped(verdict(done.results))]
