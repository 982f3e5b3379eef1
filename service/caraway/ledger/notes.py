"""Signed statements about a ledger: C2SP signed notes, with Ed25519."""

import hashlib
from base64 import b64decode, b64encode
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from caraway.formats.jsontext import canonical

NAME = "caraway"
ED25519 = b"\x01"
#: A note's first line. It keeps one kind of statement from passing for another.
RECEIPT = "caraway receipt"
BUNDLE = "caraway bundle"


@dataclass(frozen=True)
class PublicKey:
    raw: bytes

    @cached_property
    def id(self) -> bytes:
        return hashlib.sha256(f"{NAME}\n".encode() + ED25519 + self.raw).digest()[:4]

    @property
    def verifier_key(self) -> str:
        return f"{NAME}+{self.id.hex()}+{b64encode(ED25519 + self.raw).decode()}"


class Signer:
    def __init__(self, seed: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        self.public = PublicKey(self._key.public_key().public_bytes_raw())

    def sign(self, heading: str, claims: dict[str, Any]) -> str:
        text = note_text(heading, canonical(claims))
        return f"{text}\n— {NAME} {b64encode(self.public.id + self._key.sign(text.encode())).decode()}\n"


def note_text(heading: str, claims: str) -> str:
    return f"{heading}\n{claims}\n"


class Note(NamedTuple):
    text: str
    #: In base64: the key's id, then the signature itself.
    signature: str

    def signed_by(self, keys: Iterable[PublicKey]) -> bool:
        try:
            signed = b64decode(self.signature, validate=True)
            key = next(key for key in keys if key.id == signed[:4])
            Ed25519PublicKey.from_public_bytes(key.raw).verify(signed[4:], self.text.encode())
        except (StopIteration, ValueError, InvalidSignature):
            return False
        return True
