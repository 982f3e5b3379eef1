"""The web console: a thin door onto `caraway.trials`, rendered on the server."""

from fastapi import FastAPI

from caraway.console import (
    account,
    designing,
    emergency,
    enrolling,
    home,
    kits,
    lifecycle,
    mapping,
    patients,
    people,
    results,
    signing_in,
    sites,
    uploads,
)


def install(app: FastAPI) -> None:
    for pages in (home, signing_in):
        app.include_router(pages.public)
    outside = (home, signing_in, account, designing)
    daily = (emergency, enrolling, patients, uploads, results)
    for pages in (*outside, *daily, kits, mapping, sites, people, lifecycle):
        app.include_router(pages.router)
