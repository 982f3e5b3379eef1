"""The OpenAPI document, and the page that shows it with no CDN."""

import json
from importlib import resources
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import HTMLResponse
from fastapi.staticfiles import StaticFiles

from caraway.api.portability import drop_null_body, make_portable
from caraway.api.problems import Problem

DESCRIPTION = (
    "Randomises patients with a covariate-adjusted response-adaptive design. Everything under /v1 but the "
    "public keys needs a bearer token. "
    "Every error is an RFC 9457 problem document with a stable `code`. Examples show simulated patients."
)


def install(app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        if not app.openapi_schema:
            _complete(generate())
        return generate()

    app.openapi = openapi  # type: ignore[method-assign]
    app.mount("/docs/assets", StaticFiles(packages=[("fastapi_swagger", "resources")]))

    @app.get("/docs", include_in_schema=False)
    async def docs() -> HTMLResponse:
        return get_swagger_ui_html(
            openapi_url="openapi.json",
            title="Caraway API",
            swagger_js_url="docs/assets/swagger-ui-bundle.js",
            swagger_css_url="docs/assets/swagger-ui.css",
            swagger_favicon_url="docs/assets/favicon-32x32.png",
            swagger_ui_parameters={"validatorUrl": None},
        )


def _complete(spec: dict[str, Any]) -> None:
    problem = Problem.model_json_schema(ref_template="#/components/schemas/{model}")
    spec["components"]["schemas"] |= {**problem.pop("$defs"), "Problem": problem}
    make_portable(spec["components"]["schemas"])
    spec["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    examples = json.loads(resources.files(__package__).joinpath("examples.json").read_text("utf-8"))
    for path, operations in spec["paths"].items():
        for operation in operations.values():
            if path != "/health" and not path.endswith("/keys"):
                operation["security"] = [{"token": []}]
            drop_null_body(operation)
            example = examples.get(operation["operationId"], {})
            for parameter in operation.get("parameters", []):
                if parameter["name"] in example.get("path", {}):
                    parameter["example"] = example["path"][parameter["name"]]
            if "request" in example:
                operation["requestBody"]["content"]["application/json"]["example"] = example["request"]
            if "reply" in example:
                operation["responses"][example["status"]]["content"]["application/json"]["example"] = example["reply"]
