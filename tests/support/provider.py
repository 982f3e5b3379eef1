"""A real OpenID provider on loopback, and a server that trusts it."""

import shutil
import sqlite3
import subprocess
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import httpx
import pytest

from tests.support.server import Server, free_port

PROVIDER = Path(__file__).parents[1] / "provider"


@contextmanager
def serving_with_provider(url, folder, manner="", **settings):
    """`manner` is as in provider.js. The server has the provider's `issuer` and its process, `provider`."""
    if not (shutil.which("node") and (PROVIDER / "node_modules").is_dir()):
        pytest.skip("the OpenID provider needs Node, and `npm ci --prefix tests/provider`")
    port = free_port()
    issuer = f"http://127.0.0.1:{port}"
    client = {"oidc_client_id": "caraway", "oidc_client_secret": "secret-for-tests"}
    server = Server(url, folder, public_url="{url}", oidc_issuer=issuer, **client, **settings).launch()
    command = ["node", "provider.js", str(port), f"{server.url}/console/sso/return", manner]
    with subprocess.Popen(command, cwd=PROVIDER, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as provider:
        server.issuer, server.provider = issuer, provider
        try:
            while provider.poll() is None:
                with suppress(httpx.TransportError):
                    httpx.get(f"{issuer}/jwks", trust_env=False)
                    break
                time.sleep(0.05)
            yield server.wait()
        finally:
            provider.kill()
            server.kill()


def at_the_provider(person, subject):
    person.page.get_by_placeholder("Enter any login").fill(subject)
    person.page.get_by_placeholder("and password").fill("any")
    person.click("Sign-in")
    person.page.get_by_role("button", name="Continue").or_(person.page.locator("main")).wait_for()
    if not person.page.locator("main").count():
        person.click("Continue")


def age_sign_ins(server, column, from_now="-1 hour"):
    with closing(sqlite3.connect(server.folder / "caraway.db")) as database, database:
        earlier = f"strftime('%Y-%m-%dT%H:%M:%SZ', 'now', '{from_now}')"
        database.execute(f"UPDATE sign_ins SET {column} = {earlier} WHERE account IS NOT NULL")
