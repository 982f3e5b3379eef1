"""Jinja, set to escape everything."""

from importlib import resources

import jinja2

from caraway import __version__
from caraway.presentation import text


def stylesheet() -> str:
    return resources.files(__package__).joinpath("templates/style.css").read_text("utf-8")


def moment(timestamp: str | None) -> str:
    return f"{timestamp[:10]} {timestamp[11:16]} UTC" if timestamp else text.UNKNOWN


def environment(*packages: str) -> jinja2.Environment:
    """With this package's templates, and those of some others."""
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in (*packages, "caraway.presentation")])
    templates = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters |= {"number": text.number, "percent": text.percent, "exact": text.exact, "moment": moment}
    templates.globals |= {"version": __version__, "stylesheet": stylesheet}
    return templates
