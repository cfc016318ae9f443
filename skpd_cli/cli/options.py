"""Options that several commands share. Nothing here may import a numerical library."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from skpd_cli import __version__
from skpd_cli.cli.help import DESIGN, EVERYDAY, IMAGES, TABLE, GroupedHelp, option
from skpd_cli.cli.output import start_logging
from skpd_cli.system.errors import InputError
from skpd_cli.system.job import available_cpus

Number = TypeVar("Number", int, float)
Result = TypeVar("Result")
NO_TABLE = "--outcome is needed with the images: a table with an ID and a score for each subject."
_JOIN = "\0"  # cannot occur in an argument


class ManyImages(GroupedHelp):
    """Lets `--images` take all the values that a shell glob expands to."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        arguments: list[list[str]] = []
        collecting = False
        for word in args:
            if word == "--images" or word.startswith("--images="):
                arguments += [["--images"], word.split("=", 1)[1:]]
                collecting = True
            elif collecting and not word.startswith("-"):
                arguments[-1].append(word)
            else:
                arguments.append([word])
                collecting = False
        return super().parse_args(ctx, [_JOIN.join(words) for words in arguments])


def call_with_options(function: Callable[..., Result], options: dict[str, Any], **parsed: Any) -> Result:
    """`options` are a command's `locals()`. Each parameter takes the option of its name, or its `parsed` form."""
    values = options | vars(options["common"]) | parsed
    names = inspect.signature(function).parameters
    return function(**{name: values[name] for name in names if values.get(name) is not None})


def show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"skpd {__version__}")
        raise typer.Exit


def with_options(**builders: Callable[..., Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Replace each named parameter of a command by the options of a function, and pass on its result."""
    shared = {name: inspect.signature(builder).parameters for name, builder in builders.items()}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def wrapper(**given: Any) -> None:
            built = {name: builders[name](**{key: given.pop(key) for key in keys}) for name, keys in shared.items()}
            command(**built, **given)

        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for name, declared in inspect.signature(command).parameters.items()
            for parameter in (shared[name].values() if name in shared else [declared])
        ]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


OUT = EVERYDAY("DIR", "The run folder.", default=Path("skpd_out"))
IMAGE_FILES = EVERYDAY("PATH...", "Image files, a quoted glob, a folder, or one 4D file or .npy stack.")
IMAGES_FROM = IMAGES("FILE", "A list of images, one a line; - is standard input.")
IDS = IMAGES("FILE", "The IDs of a stack's images, or the files that it was merged from; one a line.")
WHERE = DESIGN("COLUMN=VALUE", "Use only those rows. Also !=, <, <=, > and >=, in quotes. Repeatable.")
ID_COLUMN = TABLE("NAME", "The column of subject IDs.")
IMAGE_COLUMN = TABLE("NAME", "A column of file names, to match by.")
MISSING = TABLE("[COLUMN:]VALUE", "A value that means missing. Repeatable.")
REAL = TABLE("[COLUMN:]VALUE", "A value that is no code for missing. Repeatable.")
RECODE = TABLE("COLUMN:OLD=NEW", "Replace a value. Repeatable.")
DECIMAL = TABLE(".|,", "The table's decimal mark, where it is ambiguous.")
ENCODING = TABLE("NAME", "The table's encoding, such as cp1250.")
SHEET = TABLE("NAME", "The sheet of an Excel workbook.")


@dataclass(frozen=True)
class Common:
    jobs: int
    force: bool
    json: bool


def common_options(
    jobs: int | None = option("N", "CPUs to use.  [default: those that this job was given]"),
    force: bool = option.flag("--force", "Replace results that differ."),
    quiet: bool = option.flag("--quiet", "Print only results, warnings and errors."),
    json: bool = option.flag("--json", "Print the result as one JSON document."),
    version: Annotated[bool, typer.Option("--version", callback=show_version, is_eager=True, hidden=True)] = False,
) -> Common:
    start_logging(quiet)
    if jobs is not None and jobs < 1 and jobs != -1:
        raise InputError(f"--jobs must be 1 or more, not {jobs}.")
    return Common(available_cpus() if jobs in (None, -1) else jobs or 1, force, json)


def input_options(
    images: list[str] | None = IMAGE_FILES,
    images_from: Path | None = IMAGES_FROM,
    ids: Path | None = IDS,
    outcome: list[Path] | None = EVERYDAY(
        "FILE", "The table: CSV, TSV, Excel, Stata, SPSS or SAS. Several are joined."
    ),
    column: str | None = EVERYDAY("NAME[,NAME]", "The outcome's column; several get a run folder each."),
    id_column: str | None = ID_COLUMN,
    image_column: str | None = IMAGE_COLUMN,
    covariates: list[str] | None = EVERYDAY("A,B", "Columns to adjust for."),
    categorical: list[str] | None = DESIGN("A,B", "Covariates whose numbers are categories."),
    missing: list[str] | None = MISSING,
    real: list[str] | None = REAL,
    recode: list[str] | None = RECODE,
    decimal: str | None = DECIMAL,
    encoding: str | None = ENCODING,
    sheet: str | None = SHEET,
    shape: str | None = IMAGES("X,Y,Z|native", "The analysis grid.  [default: 80,96,80; native for .npy]"),
    space: str | None = IMAGES("NAME", "The images' space, where names or headers say otherwise."),
    mesh: str | None = IMAGES("LEFT,RIGHT", "The meshes, for surfaces that are on no standard one."),
    mask: Path | None = IMAGES("FILE", "Use only the voxels inside this mask."),
    normalize: str | None = IMAGES("none|max|mean|zscore", "Put every image on one scale.  [default: none]"),
    normalize_by: Path | None = IMAGES("FILE", "Divide each image by its mean in this mask: PET's reference region."),
    binarize: float | None = IMAGES("VALUE", "Voxels over this value become 1, and the others 0."),
    adjust: str | None = DESIGN(
        "both|outcome", "Take covariates out of images and outcome, or the outcome only.  [default: by preset]"
    ),
    groups: str | None = DESIGN("COLUMN", "What relatives or repeated scans have in common."),
    paired: str | None = DESIGN("COLUMN", "The subject, where only differences between a subject's scans count."),
    reference: str | None = DESIGN("LEVEL", "The class that the others are compared with."),
    where: list[str] | None = WHERE,
    adjust_total: bool = DESIGN.flag("--adjust-total", "Adjust for each image's total, such as lesion volume."),
    min_overlap: str | None = DESIGN("N|P%", "Use only voxels that are non-zero in so many subjects."),
    cohort: Path | None = IMAGES("DIR", "Read the images from another run folder's store."),
    store: str | None = IMAGES(
        "full|cells", "cells keeps only what the default model reads: a tenth.  [default: full]"
    ),
) -> dict[str, Any]:
    """The fields of `Inputs` that were given."""
    given = {name: value for name, value in locals().items() if value not in (None, []) and value is not False}
    if outcome:
        given["outcome"], *given["further_tables"] = dict.fromkeys(outcome)
    if images:
        given["images"] = image_list(images)
    for name in {"covariates", "categorical"} & given.keys():
        given[name] = [word.strip() for text in given[name] for word in text.split(",") if word.strip()]
    if shape not in (None, "native"):
        given["shape"] = numbers(str(shape), int, "--shape", "80,96,80 or native")
    if given.keys() - {"adjust"} and not outcome:
        raise InputError(NO_TABLE)
    return given


def image_list(images: list[str] | None) -> list[str]:
    if images is not None and "" in images:
        raise InputError("--images needs at least one file, folder or pattern after it.")
    return [name for joined in images or [] for name in joined.split(_JOIN)]


def numbers(text: str, kind: type[Number], name: str, example: str) -> list[Number]:
    try:
        return [kind(word) for word in text.replace("x", ",").replace("×", ",").split(",")]
    except ValueError:
        raise InputError(f"{name} cannot be {text!r}. Write it like {example}.") from None
