"""The web console: a thin door onto `caraway.trials`, rendered on the server."""

from fastapi import FastAPI

from caraway.console import administration, designing, enrolling, entrance, mapping, patients, results, sites, uploads


def install(app: FastAPI) -> None:
    app.include_router(entrance.public)
    for pages in (entrance, designing, enrolling, patients, uploads, mapping, results, sites, administration):
        app.include_router(pages.router)
