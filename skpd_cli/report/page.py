"""HTML pages that need no network. Every value is escaped by the template engine."""

from base64 import b64encode
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from skpd_cli.system.errors import P_FORMAT


def render(template: str, **content: Any) -> str:
    environment = Environment(
        loader=PackageLoader("skpd_cli.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["embedded"] = lambda picture: "data:image/png;base64," + b64encode(picture).decode()
    environment.filters["p"] = lambda p: "n/a" if p is None else format(p, P_FORMAT)
    return environment.get_template(template).render(**content)
