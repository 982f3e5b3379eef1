"""Every route of the application, with an example of its body."""

import json
import re
from importlib import resources
from typing import get_args

from fastapi.routing import iter_route_contexts

EXAMPLES = json.loads(resources.files("caraway.api").joinpath("examples.json").read_text("utf-8"))
VALUES = {"trial": "t", "id": "own", "look": 1, "name": "theirs", "site": "north"}


def calls(app, **more):
    for route in iter_route_contexts(app.routes):
        path = re.sub(r"{(\w+)}", lambda name: str((VALUES | more).get(name[1], 1)), route.path_format)
        actions = get_args(getattr(getattr(route, "endpoint", None), "__annotations__", {}).get("action"))
        for method in sorted(route.methods or ()):
            for action in actions or [None]:
                yield method, path, action, EXAMPLES.get(route.name, {}).get("request")
