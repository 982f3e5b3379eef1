"""What may stand between the client and the service."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import caraway
from tests.support.api import TOKEN, design
from tests.support.server import caraway as command

PAGE = b"<html>Please sign in</html>"


class Answer(BaseHTTPRequestHandler):
    def do_GET(self):
        self.rfile.read(int(self.headers.get("content-length", 0)))
        self.server.seen.append(self.path)
        headers, body = self.server.answer
        self.send_response(200)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_DELETE = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def gateway():
    """Gives every request the same 200."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Answer) as server:
        server.url, server.seen = f"http://127.0.0.1:{server.server_port}", []
        server.answer = {"Content-Type": "text/html; charset=utf-8"}, PAGE
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def proxy(gateway, monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy"):
        monkeypatch.setenv(name, gateway.url)
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    return gateway


def test_a_proxy_sees_nothing_of_a_service_on_loopback(proxy, serve, sqlite_url):
    server = serve(sqlite_url)
    server.api.create()
    for number, host in enumerate(("127.0.0.1", "localhost"), 1):
        with caraway.Client(f"http://{host}:{server.port}", TOKEN) as client:
            assert client.enrol("t", host, {"age": 50, "sex": "male"})["number"] == number
            token = client.issue_token("t", host, "site")
            assert client.request("DELETE", f"tokens/{token['id']}") is None
    assert proxy.seen == []


def test_other_hosts_keep_their_proxy(proxy):
    here = ["127.8.9.1", "127.1", "[::1]", "[::ffff:127.0.0.1]", "0.0.0.0", "[::]", "LocalHost.", "trial.localhost"]
    elsewhere = ["trial.example", "localhost.example", "127.0.0.1.example", "192.0.2.1", "[2001:db8::1]"]
    # Nothing is sent: httpx mounts a transport for each proxy that it would use.
    assert [host for host in here + elsewhere if caraway.Client(f"http://{host}", TOKEN)._http._mounts] == elsewhere


FILES = [lambda client: client.export("t"), lambda client: client.bundle("t"), lambda client: client.report_html("t")]
CALLS = [
    lambda client: client.create_trial(design()),
    lambda client: client.enrol("t", "p"),
    lambda client: client.respond("t", "p", 1),
    lambda client: client.patients("t"),
    lambda client: client.request("DELETE", "tokens/1"),
]


@pytest.mark.parametrize(
    ("media_type", "body", "calls"),
    [
        ("text/html", PAGE, CALLS + FILES),
        ("text/plain", b"", CALLS + FILES),
        ("application/json", PAGE, CALLS + FILES),
        ("application/json", b'{"message": "Please sign in"}', FILES),
    ],
)
def test_a_200_that_is_not_the_services_is_an_error(gateway, media_type, body, calls):
    gateway.answer = {"Content-Type": media_type}, body
    with caraway.Client(gateway.url, TOKEN) as client:
        for call in calls:
            with pytest.raises(caraway.CarawayError, match="answered 200, and not as Caraway does") as error:
                call(client)
            assert error.value.code == "unexpected"
    assert len(gateway.seen) == len(calls)


def test_a_body_that_cannot_be_unpacked_is_an_error(gateway):
    gateway.answer = {"Content-Type": "application/json", "Content-Encoding": "gzip"}, PAGE
    with (
        caraway.Client(gateway.url, TOKEN, retries=0) as client,
        pytest.raises(caraway.CarawayError, match="No answer"),
    ):
        client.design("t")


@pytest.mark.parametrize("words", ["export t good", "export t good --bundle", "report t --html good", "respond t p 1"])
def test_commands_say_so_and_keep_the_good_file(gateway, tmp_path, words):
    (tmp_path / "good").write_text("yesterday's")
    result = command(*words.split(), cwd=tmp_path, url=gateway.url, token=TOKEN)
    assert (result.returncode, result.stdout, len(result.stderr.splitlines())) == (2, "", 1)
    assert "not as Caraway does" in result.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"good": "yesterday's"}
