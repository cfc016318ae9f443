"""`--help`, with the options grouped by purpose and the everyday ones first."""

from typing import Any

from typer.core import TyperCommand

_SECTIONS = {
    "Everyday": "images outcome column covariates family out",
    "Study design": "groups where adjust-total min-overlap categorical adjust",
    "Images": "images-from cohort store mask shape normalize",
    "Reading the table": "id-column image-column missing real recode decimal encoding sheet",
    "Held-out accuracy": "cv cv-repeats cv-by seed",
    "Model": "extent preset block rank shifts dictionary cell lambda criterion hard-threshold activation",
    "Running": "jobs force quiet json help",
}
_MOST_UNGROUPED = 20


class GroupedHelp(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        records = {
            max(param.opts, key=len).lstrip("-"): record
            for param in self.get_params(ctx)
            if (record := param.get_help_record(ctx)) is not None
        }
        sections = _SECTIONS if len(records) > _MOST_UNGROUPED else {}
        for title, names in (sections | {"Options": " ".join(records)}).items():
            if rows := [records.pop(name) for name in names.split() if name in records]:
                with formatter.section(title):
                    formatter.write_dl(rows)
