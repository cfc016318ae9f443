"""`--help`, with the options in sections by purpose and the everyday ones first."""

from enum import Enum
from typing import Any

import typer
from typer.core import TyperCommand

_MOST_WITHOUT_SECTIONS = 20


class Section(Enum):
    """Calling one declares an option in it."""

    EVERYDAY = "Everyday"
    DESIGN = "Study design"
    IMAGES = "Images"
    TABLE = "Reading the table"
    ACCURACY = "Held-out accuracy"
    MODEL = "Model"
    RUNNING = "Running"

    def __call__(self, metavar: str, help: str, *names: str, default: Any = None) -> Any:
        return typer.Option(default, *names, metavar=metavar, help=help, rich_help_panel=self.value)

    def flag(self, name: str, help: str) -> Any:
        return typer.Option(False, name, help=help, rich_help_panel=self.value)


EVERYDAY, DESIGN, IMAGES, TABLE, ACCURACY, MODEL, option = Section  # the last also serves commands without sections


class GroupedHelp(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[Any]] = {section.value: [] for section in Section}
        records = []
        for param in self.get_params(ctx):
            if record := param.get_help_record(ctx):
                records.append(record)
                sections[getattr(param, "rich_help_panel", None) or Section.RUNNING.value].append(record)
        for title, rows in (sections if len(records) > _MOST_WITHOUT_SECTIONS else {"Options": records}).items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
