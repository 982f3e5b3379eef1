"""Sending the queue by SMTP, on a thread of its own."""

import logging
import smtplib
import ssl
import threading
import time
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from email.message import EmailMessage
from email.utils import parseaddr
from urllib.parse import unquote, urlsplit

from caraway.errors import Invalid, Unavailable
from caraway.mail import outbox
from caraway.settings import Settings
from caraway.store.database import Database

#: STARTTLS, TLS from the start, and no encryption.
PORTS = {"smtp": 587, "smtps": 465, "smtp+plain": 25}
#: Seconds between looks at the queue, and for the server to answer.
PAUSE = 1.0
TIMEOUT = 20.0

GO_ON = 334
LOGGED_IN = 235

log = logging.getLogger(__name__)


def _log_in(server: smtplib.SMTP, user: str, password: str) -> None:
    """smtplib encodes as ASCII, where RFC 4616 has UTF-8."""
    if (user + password).isascii():
        server.login(user, password)
        return
    server.ehlo_or_helo_if_needed()
    if "PLAIN" in server.esmtp_features.get("auth", "").upper().split():
        mechanism = "PLAIN"
        answers = [f"\0{user}\0{password}"]
    else:
        mechanism = "LOGIN"
        answers = [user, password]
    code, reply = server.docmd("AUTH", mechanism)
    for answer in answers:
        if code == GO_ON:
            code, reply = server.docmd(b64encode(answer.encode()).decode())
    if code != LOGGED_IN:
        raise smtplib.SMTPAuthenticationError(code, reply)


def _is_for_good(error: Exception) -> bool:
    """A reply of 5xx is permanent, and one of 4xx is not. Nor will a message that cannot be composed ever be."""
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return all(code >= 500 for code, _ in error.recipients.values())
    if isinstance(error, smtplib.SMTPDataError):
        return error.smtp_code >= 500
    return True


class Relay:
    def __init__(self, settings: Settings) -> None:
        assert settings.smtp_url and settings.mail_from
        try:
            url = urlsplit(settings.smtp_url.get_secret_value().strip())
            self._port = url.port or PORTS[url.scheme]
            if url.scheme not in PORTS or not url.hostname or (url.username and url.scheme == "smtp+plain"):
                raise ValueError
        except (ValueError, KeyError):
            forms = "smtp://user:password@host:587, smtps://user:password@host:465 or smtp+plain://host:25"
            raise Invalid.field("CARAWAY_SMTP_URL", f"must be like {forms}") from None
        self._url = url
        self._host = url.hostname
        self._from = settings.mail_from.strip()
        _, self._sender = parseaddr(self._from)
        if "@" not in self._sender or not self._from.isprintable():
            raise Invalid.field("CARAWAY_MAIL_FROM", "must be an address, such as Trials Unit <trials@example.org>")

    @contextmanager
    def _connection(self) -> Iterator[smtplib.SMTP]:
        url = self._url
        trusted = ssl.create_default_context()  # without it, smtplib takes any certificate
        server: smtplib.SMTP
        if url.scheme == "smtps":
            server = smtplib.SMTP_SSL(self._host, self._port, timeout=TIMEOUT, context=trusted)
        else:
            server = smtplib.SMTP(self._host, self._port, timeout=TIMEOUT)
        with server:
            if url.scheme == "smtp":
                server.starttls(context=trusted)
            if url.username:
                _log_in(server, unquote(url.username), unquote(url.password or ""))
            yield server

    def _compose(self, message: outbox.Message) -> EmailMessage:
        _, _, domain = self._sender.rpartition("@")
        mail = EmailMessage()
        mail["From"] = self._from
        mail["To"] = message.email
        mail["Subject"] = message.subject
        # A worker that dies after sending leaves a message to be sent again, and readers then see it once.
        mail["Message-ID"] = f"<{message.id}@{domain}>"
        mail["Date"] = datetime.fromisoformat(message.created_at)
        mail["Auto-Submitted"] = "auto-generated"
        mail.set_content(message.body, cte="quoted-printable")
        return mail

    def send(self, messages: list[outbox.Message]) -> tuple[set[str], set[str]]:
        """The ids of those that the server took, and of those that it refused for good.

        Each has one recipient, so none is taken in part. A refused password or sender is no message's fault,
        so the messages wait until the settings are put right.
        """
        sent: set[str] = set()
        refused: set[str] = set()
        deadline = time.monotonic() + outbox.LEASE.total_seconds() / 2
        try:
            with self._connection() as server:
                for message in messages:
                    try:
                        if time.monotonic() < deadline:
                            server.send_message(self._compose(message), self._sender, [message.email])
                            sent.add(message.id)
                    except (smtplib.SMTPRecipientsRefused, smtplib.SMTPDataError, ValueError) as error:
                        log.warning("a message was refused", extra={"error": type(error).__name__})
                        if _is_for_good(error):
                            refused.add(message.id)
        except (OSError, ValueError) as error:
            log.warning("mail could not be sent", extra={"error": type(error).__name__})
        return sent, refused


def send_due(database: Database, relay: Relay) -> int:
    """How many were sent."""
    messages = outbox.claim(database)
    if not messages:
        return 0
    sent, refused = relay.send(messages)
    outbox.settle(database, messages, sent, refused)
    return len(sent)


@contextmanager
def in_background(database: Database, relay: Relay) -> Iterator[None]:
    stopping = threading.Event()

    def work() -> None:
        while not stopping.wait(PAUSE):
            try:
                with suppress(Unavailable):
                    while send_due(database, relay) == outbox.AT_A_TIME and not stopping.is_set():
                        pass
            except Exception:
                log.exception("unhandled error in sending mail")

    thread = threading.Thread(target=work, name="mail", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(5)
