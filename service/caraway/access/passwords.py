"""Passwords, hashed with Argon2id."""

import threading
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from caraway.access.accounts import Account
from caraway.design.fields import fold
from caraway.errors import Busy, Invalid

SHORTEST = 12
LONGEST = 200
#: RFC 9106's second recommended cost, on one thread so that a sign-in takes no more than one core.
HASHER = PasswordHasher(time_cost=3, memory_cost=64 * 1024, parallelism=1)


class Queue:
    """One hash at a time, and few waiting: each of those holds a thread that an enrolment could need."""

    def __init__(self, places: int) -> None:
        self._places = threading.Semaphore(places)
        self._turn = threading.Lock()

    @contextmanager
    def turn(self) -> Iterator[None]:
        if not self._places.acquire(blocking=False):
            raise Busy("Many people are signing in just now. Try again in a moment.")
        try:
            with self._turn:
                yield
        finally:
            self._places.release()


#: A flood from strangers must not keep out a browser that has signed in before.
STRANGERS = Queue(6)
KNOWN = Queue(6)
#: Nor may a rush of sign-ins keep out someone who is asked for their password before an unblinding.
SIGNED_IN = Queue(6)


def _encoded(password: str) -> bytes:
    return unicodedata.normalize("NFKC", password[: LONGEST + 1]).encode(errors="replace")


def hash_new(account: Account, password: str, field: str = "password") -> str:
    if not SHORTEST <= len(password) <= LONGEST:
        raise Invalid.field(field, f"must be {SHORTEST} to {LONGEST} characters long. Three or four words will do")
    obvious = (account.email, account.name, "password", "caraway", "1234567890", "qwertyuiop")
    rest = fold(password)
    for word in obvious:
        if len(word) > 3:
            rest = rest.replace(fold(word), "")
    if len(set(rest)) < 5:
        raise Invalid.field(field, "is too easy to guess. Three or four unrelated words will do")
    with KNOWN.turn():
        return HASHER.hash(_encoded(password))


@cache
def _dummy_hash() -> str:
    return HASHER.hash("")


def matches(account: Account | None, password: str) -> bool:
    """It takes as long with no such account, so that the time does not say who has one."""
    stored = account.password_hash if account else None
    try:
        return HASHER.verify(stored or _dummy_hash(), _encoded(password)) and bool(stored)
    except VerificationError:
        return False
