"""A real SMTP server on loopback, which asks for STARTTLS and a password."""

import asyncio
import email
import email.policy
import logging
import re
import ssl
import threading
import time
from urllib.parse import quote

import trustme
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests.support.server import free_port

# aiosmtpd warns of its own deprecated field at every sign-in.
logging.getLogger("mail.log").setLevel(logging.ERROR)


class MailServer:
    def __init__(self, folder, password="p@ss", excluded_mechanisms=()):
        self.password, self.excluded_mechanisms = password, excluded_mechanisms
        #: What a refused address is told, and an event for which every recipient waits.
        self.refusal, self.answers = "450 Try again later", threading.Event()
        self.answers.set()
        self.is_asked = threading.Event()
        authority, self.authority, self.port = trustme.CA(), folder / "authority.pem", free_port()
        authority.cert_pem.write_to_path(self.authority)
        self.tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert("127.0.0.1").configure_cert(self.tls)
        self.messages, self.refusing, self.controller = [], set(), None
        self.settings = {
            "smtp_url": f"smtp://unit:{quote(password)}@127.0.0.1:{self.port}",
            "mail_from": "Unit <unit@example.org>",
        }

    def start(self):
        def check(server, session, envelope, mechanism, given):
            return AuthResult(success=(given.login, given.password) == (b"unit", self.password.encode()), handled=False)

        options = {"tls_context": self.tls, "require_starttls": True, "auth_required": True, "authenticator": check}
        options["auth_exclude_mechanism"] = self.excluded_mechanisms
        self.controller = Controller(self, "127.0.0.1", self.port, ready_timeout=30, **options)
        self.controller.start()
        return self

    def stop(self):
        if self.controller:
            self.controller.stop()
            self.controller = None

    async def handle_RCPT(self, server, session, envelope, address, options):
        self.is_asked.set()
        while not self.answers.is_set():
            await asyncio.sleep(0.02)
        if address in self.refusing:
            return self.refusal
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def wait_for(self, address, subject=""):
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            for message in reversed(self.messages):
                if message["To"] == address and subject in message["Subject"]:
                    return message.get_content()
            time.sleep(0.02)
        raise AssertionError(f"no mail to {address} about {subject!r}")

    def link_for(self, address, subject=""):
        return re.search(r"http\S+", self.wait_for(address, subject))[0]
