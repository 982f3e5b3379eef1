"""The web console: a thin door onto `caraway.trials`, rendered on the server."""

from fastapi import FastAPI

from caraway.console import (
    account,
    administration,
    designing,
    enrolling,
    entrance,
    kits,
    mapping,
    patients,
    people,
    results,
    signing_in,
    sites,
    uploads,
)


def install(app: FastAPI) -> None:
    for pages in (entrance, signing_in):
        app.include_router(pages.public)
    outside, daily = (entrance, signing_in, account, designing), (enrolling, patients, uploads, results)
    for pages in (*outside, *daily, kits, mapping, sites, people, administration):
        app.include_router(pages.router)
