"""The keyed draw. It has no state to lose, and no library upgrade can change it."""

import hashlib
import hmac
import secrets


def new_secret() -> bytes:
    return secrets.token_bytes(32)


def draw(secret: bytes, number: int, label: str = "") -> float:
    """The first 53 bits of HMAC-SHA256(secret, label + number in decimal), over 2⁵³."""
    digest = hmac.digest(secret, f"{label}{number}".encode(), "sha256")
    return (int.from_bytes(digest[:8]) >> 11) / 2**53


def block_draw(secret: bytes, number: int) -> float:
    """Decides the size of a block, if this patient opens one."""
    return draw(secret, number, "block:")


def commitment(secret: bytes) -> str:
    return hashlib.sha256(secret).hexdigest()


def kit_draw(secret: bytes, number: int) -> float:
    """Picks the trial's so-manyth kit to be handed out."""
    return draw(secret, number, "kit:")
