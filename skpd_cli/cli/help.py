"""`--help`, with the options in sections by purpose and the everyday ones first."""

from enum import Enum
from typing import Any

import typer
from typer.core import TyperCommand

_MOST_WITHOUT_SECTIONS = 20


class Section(Enum):
    """Calling one declares an option in it. Without a metavar, the option is a flag."""

    EVERYDAY = "Everyday"
    DESIGN = "Study design"
    IMAGES = "Images"
    TABLE = "Reading the table"
    ACCURACY = "Held-out accuracy"
    MODEL = "Model"
    RUNNING = "Running"

    def __call__(self, metavar: str | None, help: str, *names: str) -> Any:
        return typer.Option(*names, metavar=metavar, help=help, show_default=False, rich_help_panel=self.value)


EVERYDAY, DESIGN, IMAGES, TABLE, ACCURACY, MODEL, RUNNING = Section


class GroupedHelp(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[Any]] = {section.value: [] for section in Section}
        records = []
        for param in self.get_params(ctx):
            if record := param.get_help_record(ctx):
                records.append(record)
                sections[getattr(param, "rich_help_panel", None) or RUNNING.value].append(record)
        for title, rows in (sections if len(records) > _MOST_WITHOUT_SECTIONS else {"Options": records}).items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
