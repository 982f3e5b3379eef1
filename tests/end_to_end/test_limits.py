import io
import socket
import sys
import zipfile
from contextlib import suppress

import pytest

from tests.support.api import TOKEN, ok, refused


def bomb(declared=None):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open("xl/worksheets/sheet1.xml", "w") as part:
            for _ in range(60):
                part.write(bytes(10 << 20))
        if declared:
            archive.infolist()[0].file_size = declared
    return saved.getvalue()


def endless(server, path, token):
    """Send chunks until the server hangs up. Returns the megabytes that it let through."""
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as line, suppress(ConnectionError):
        line.sendall(
            f"POST {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\n".encode()
            + b"Transfer-Encoding: chunked\r\n\r\n"
        )
        for sent in range(200):  # noqa: B007
            line.sendall(b"100000\r\n" + b" " * 0x100000 + b"\r\n")
    return sent


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's /proc and prlimit")
def test_input_beyond_the_limits_is_refused_under_a_memory_cap(serve, sqlite_url):
    import resource

    server = serve(sqlite_url)
    api = server.api
    api.create()
    resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (1 << 30, 1 << 30))
    header = b"patient_id,arm,age,sex,response\n"
    for table in (
        bomb(),
        bytes(51 << 20),
        header + b"a,b,c,d,e\n" * 600_000,
        header + b"," * (40 << 20),
        header + b"\n" * (40 << 20),
    ):
        refused(api.upload(table), 413, "too_large")
    refused(api.upload(bomb(declared=1000)), 422, "invalid")
    assert endless(server, "/v1/trials/t/patients", TOKEN) < 30
    assert endless(server, "/v1/trials/t/imports", TOKEN) < 80
    assert endless(server, "/v1/trials/t/imports", "wrong") < 30
    assert endless(server, "/console/sign-in", "") < 30
    assert server.peak_megabytes() < 600
    assert ok(api.enrol("p"), 201)["number"] == 1
