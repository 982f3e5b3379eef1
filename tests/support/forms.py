"""A page's forms, as a browser would send them."""

from dataclasses import dataclass, field
from html.parser import HTMLParser


@dataclass
class Control:
    name: str
    type: str
    value: str = ""
    required: bool = False
    options: list = field(default_factory=list)


@dataclass
class Form:
    action: str
    controls: list = field(default_factory=list)
    #: What each submit button adds, by its text.
    buttons: dict = field(default_factory=dict)

    def untouched(self):
        return {each.name: each.value for each in self.controls if each.type not in ("checkbox", "file")}

    def send(self, browser, button=None, **typed):
        """Bytes are sent as a file."""
        data = self.untouched() | self.buttons[button or next(iter(self.buttons))] | typed
        files = {name: ("upload", data.pop(name)) for name, value in list(data.items()) if isinstance(value, bytes)}
        return browser.post(self.action, data=data, files=files or None)


class _Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.forms, self.links, self._form, self._open = [], [], None, None

    def handle_starttag(self, tag, pairs):
        given = dict(pairs)
        if tag == "a":
            self.links.append(given["href"])
        elif tag == "form" and given.get("method") == "post":
            self.forms.append(form := Form(given["action"]))
            self._form = form
        elif self._form and tag in ("input", "select", "textarea") and "name" in given:
            control = Control(given["name"], given.get("type", tag), given.get("value", ""), "required" in given)
            self._form.controls.append(control)
            self._open = control if tag == "textarea" else None
        elif self._form and tag == "option":
            select = self._form.controls[-1]
            select.options.append(given["value"])
            if "selected" in given or len(select.options) == 1:
                select.value = given["value"]
        elif self._form and tag == "button":
            self._open = {given["name"]: given["value"]} if "name" in given else {}

    def handle_data(self, text):
        if isinstance(self._open, Control):
            self._open.value += text
        elif self._open is not None:
            self._form.buttons[text.strip()] = self._open

    def handle_endtag(self, tag):
        self._open = None
        if tag == "form":
            self._form = None


def _parsed(page):
    parser = _Parser()
    parser.feed(page.text)
    return parser


def forms_on(page):
    return _parsed(page).forms


def links_on(page):
    return _parsed(page).links


def form_with(page, button):
    return next(form for form in forms_on(page) if button in form.buttons)
