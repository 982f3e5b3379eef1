"""Receipts and public keys, in whatever form people have kept them."""

import json
import re
from base64 import b64decode
from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

from caraway.errors import Invalid
from caraway.ledger.notes import BUNDLE, ED25519, NAME, RECEIPT, Note, PublicKey, note_text
from caraway.ledger.parts.kits import Ending

VISIBLE = re.compile(r"\S")
HASH = re.compile(r"\b[0-9a-fA-F]{64}\b")
# Copying from a page or a mail changes line ends and spaces, which are put right before the signature is checked.
NOTE = re.compile(rf"({RECEIPT}|{BUNDLE})\s+(\{{[^—]*\}})\s+— {NAME}\s+((?:[A-Za-z0-9+/]\s*){{91}}=)")
KEY = re.compile(rf"{NAME}\+[0-9a-f]{{8}}\+([A-Za-z0-9+/]{{44}})|^\s*([A-Za-z0-9+/]{{43}}=)\s*$", re.MULTILINE)


class KeptReceipt(NamedTuple):
    """Only the hash is always known."""

    hash: str
    trial: str | None = None
    kind: str | None = None
    time: str | None = None
    patient: str | None = None
    arm: str | None = None
    position: int | None = None
    #: What was signed, if anything. The fields above are then its claims.
    note: Note | None = None
    #: The one that was handed out.
    kit: str | None = None
    #: Those that were taken out of use, how, and the lots that were recalled as a whole.
    kits: tuple[str, ...] = ()
    ending: Ending | None = None
    lots: tuple[str, ...] = ()
    #: The further outcome that it is about.
    outcome: str | None = None


def notes_in(text: str) -> list[Note]:
    return [
        Note(note_text(heading, re.sub(r"[\r\n]\s*", "", claims)), "".join(signature.split()))
        for heading, claims, signature in NOTE.findall(text)
    ]


def read_receipts(text: str, name: str = "receipt") -> list[KeptReceipt]:
    """From signed receipts, the API's replies as JSON or JSON Lines, or bare hashes."""
    try:
        found = [receipt for value in _json_values(text) for receipt in _in_reply(value)] or _in_text(text)
    except (ValueError, LookupError, TypeError):
        raise Invalid.field(name, "holds a receipt that has been cut short or changed") from None
    if not found:
        raise Invalid.field(name, "must be a signed receipt, a reply, or a whole ledger_hash: 64 hexadecimal digits")
    return found


def _json_values(text: str) -> list[Any]:
    values: list[Any] = []
    decoder = json.JSONDecoder()
    position = 0
    while (start := VISIBLE.search(text, position)) and (values or start[0] in '{["'):
        value, position = decoder.raw_decode(text, start.start())
        values.append(value)
    return values


def _in_reply(value: Any) -> Iterator[KeptReceipt]:
    if isinstance(value, str):
        yield from _in_text(value)
    elif isinstance(value, list):
        yield from (receipt for item in value for receipt in _in_reply(item))
    elif isinstance(value, dict) and "ledger_hash" not in value:
        yield from _in_reply(value.get("items") or value.get("receipt"))
    elif isinstance(value, dict) and value["ledger_hash"]:
        (receipt,) = _in_text(value.get("receipt") or value["ledger_hash"])
        position = value.get("ledger_position") and int(value["ledger_position"])
        guessed = _guessed(receipt, value)
        # A receipt that 0.2.0 signed names no kit, but the reply around it does.
        best = receipt._replace(kit=receipt.kit or guessed.kit) if receipt.note else guessed
        yield best._replace(position=position)


def _guessed(receipt: KeptReceipt, reply: dict[str, Any]) -> KeptReceipt:
    """An unsigned reply does not name its entry's kind, but its fields often show it."""
    text = {name: value for name, value in reply.items() if isinstance(value, str)}
    # The reply to a correction shows the whole patient too, beside the correction's own hash.
    allocation = "enrolled_at" in reply and "withdrawn" not in reply
    kind = None
    if allocation:
        kind = "allocation"
    elif "value" in reply:
        kind = "response"
    trial = reply["design"]["id"].lower() if isinstance(reply.get("design"), dict) else None
    if reply.get("status") == "closed":
        kind = "close"
    elif "changed" in reply:
        return _with_marking(KeptReceipt(receipt.hash, kind="kit_status"), reply)
    elif "kit" in text and "patient" in text:
        kind = "dispensing"
    kit = text.get("kit") if kind in ("allocation", "dispensing") else None
    time = text.get("enrolled_at") if allocation else None
    patient = text.get("id") or text.get("patient")
    outcome = text.get("outcome") if kind == "response" else None
    return KeptReceipt(receipt.hash, trial, kind, time, patient, text.get("arm"), kit=kit, outcome=outcome)


def _with_marking(receipt: KeptReceipt, fields: dict[str, Any]) -> KeptReceipt:
    return receipt._replace(
        kits=tuple(map(str, fields.get("kits") or ())),
        ending=fields["status"] if fields.get("status") in get_args(Ending) else None,
        lots=tuple(map(str, fields.get("lots") or ())),
    )


def _in_text(text: str) -> list[KeptReceipt]:
    rest = NOTE.sub(" ", text)
    if RECEIPT in rest or any(not HASH.fullmatch(word) for word in re.findall(r"\b[0-9a-fA-F]{40,}\b", rest)):
        raise ValueError
    signed = [_claimed(note) for note in notes_in(text) if note.text.startswith(RECEIPT)]
    return [*signed, *(KeptReceipt(digits.lower()) for digits in HASH.findall(rest))]


def _claimed(note: Note) -> KeptReceipt:
    claims = json.loads(note.text.splitlines()[1])
    names = ("trial", "kind", "time", "patient", "arm", "kit", "outcome")
    told: dict[str, Any] = {name: str(claims[name]) for name in names if claims.get(name)}
    return _with_marking(KeptReceipt(str(claims["ledger_hash"]), note=note, **told), claims)


def read_keys(text: str) -> list[PublicKey]:
    """From the reply of `GET /keys`, or from keys as it writes them."""
    keys = [b64decode(typed).removeprefix(ED25519) if typed else b64decode(bare) for typed, bare in KEY.findall(text)]
    if not keys or any(len(key) != 32 for key in keys):
        raise Invalid.field("key", "must be a public key from GET /keys, or a file that holds some; not the key file")
    return [PublicKey(key) for key in keys]
