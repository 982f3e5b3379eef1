"""The reference tables that are made from the code, so that they cannot go out of date.

A page asks for one by its directive, as in ```{fields} caraway.design.Design```.
"""

import inspect
import json
from pkgutil import resolve_name

import typer
from pydantic_core import to_jsonable_python
from pydantic_settings import BaseSettings
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

import caraway
from caraway.access.roles import ROLES
from caraway.cli import app as command_line

logger = logging.getLogger(__name__)

#: The page explains these once.
COMMON_OPTIONS = {"--url", "--json"}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = [[" ".join(cell.split()).replace("|", "\\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def described(name, description):
    """A warning fails the build, so nothing that a user can meet goes without a description."""
    if not description:
        logger.warning("%s has no description in the code.", name)
    return description or ""


def default_of(field):
    if field.is_required():
        return "Required"
    if field.default_factory or field.default in (None, "", [], {}) or hasattr(field.default, "model_dump"):
        return ""
    return f"`{json.dumps(to_jsonable_python(field.default))}`"


def fields(path, without_those_of=None):
    """A model's fields. A second model's are left out, where the page has listed them already."""
    model = resolve_name(path)
    listed = resolve_name(without_those_of).model_fields if without_those_of else {}
    rows = []
    for name, field in model.model_fields.items():
        if name in listed:
            continue
        shown = field.alias or name
        if issubclass(model, BaseSettings):
            shown = model.model_config["env_prefix"] + name.upper()
        rows.append([f"`{shown}`", default_of(field), described(f"{path}.{name}", field.description)])
    return table(["Name", "Default", "Meaning"], rows)


def results(path):
    """The fields of a result, which have no defaults."""
    model = resolve_name(path)
    rows = [[f"`{name}`", described(f"{path}.{name}", field.description)] for name, field in model.model_fields.items()]
    return table(["Name", "Meaning"], rows)


def leaves(words, command):
    if not hasattr(command, "commands"):
        yield words, command
        return
    for name, member in command.commands.items():
        yield from leaves([*words, name], member)


def option_item(command_name, option):
    name = option.opts[0]
    item = f"- `{name}`: {described(f'{command_name} {name}', option.help)}"
    if option.required:
        return f"{item} Required."
    return f"{item} Default: {option.default}." if option.default else item


def commands():
    sections = []
    for words, command in leaves(["caraway"], typer.main.get_command(command_line)):
        name = " ".join(words)
        usage = [name]
        options = []
        for parameter in command.params:
            if parameter.param_type_name == "argument":
                argument = parameter.name.upper()
                usage.append(argument if parameter.required else f"[{argument}]")
            elif parameter.opts[0] not in COMMON_OPTIONS:
                options.append(option_item(name, parameter))
        sections += [f"## `{' '.join(usage)}`", described(name, command.help), "\n".join(options)]
    return "\n\n".join(sections)


def call_of(method):
    """A method's signature without types or defaults."""
    parameters = list(inspect.signature(method).parameters.values())[1:]
    names = []
    for parameter in parameters:
        if parameter.kind is parameter.VAR_KEYWORD:
            names.append(f"**{parameter.name}")
        else:
            names.append(parameter.name + ("" if parameter.default is parameter.empty else "="))
    return f"`{method.__name__}({', '.join(names)})`"


def client():
    methods = [method for name, method in vars(caraway.Client).items() if not name.startswith("_")]
    rows = [[call_of(method), described(method.__qualname__, method.__doc__)] for method in methods]
    return table(["Method", "Meaning"], rows)


def roles():
    rows = [[f"`{name}`", "A site" if role.at_a_site else "A trial", role.description] for name, role in ROLES.items()]
    return table(["Role", "Covers", "What it does and sees"], rows)


def directive(write):
    class Generated(SphinxDirective):
        optional_arguments = len(inspect.signature(write).parameters)

        def run(self):
            # The code may have changed, though the page has not.
            self.env.note_reread()
            return self.parse_text_to_nodes(write(*self.arguments), allow_section_headings=True)

    return Generated


def setup(app):
    for write in (fields, results, commands, client, roles):
        app.add_directive(write.__name__, directive(write))
