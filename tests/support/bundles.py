"""Reading, checking and forging bundles."""

import hashlib
import json

from caraway.audit.verify import verify


def bundle_of(api):
    response = api.get("bundle")
    assert response.status_code == 200
    return [json.loads(line) for line in response.text.splitlines()]


def verdict_on(lines, *receipts, keys=()):
    return verify([json.dumps(line).encode() for line in lines], receipts, keys)


def assert_sound(api):
    verdict = verdict_on(bundle_of(api))
    assert verdict.sound, verdict.fault
    return verdict


def rehash(lines):
    """What a forger would do: renumber and rechain the ledger, and make the header agree."""
    previous, entries = "0" * 64, [line for line in lines if "kind" in line]
    for position, entry in enumerate(entries, 1):
        del entry["hash"]
        entry.update(position=position, previous=previous)
        entry["hash"] = previous = hashlib.sha256(
            json.dumps(entry, sort_keys=True, separators=(",", ":")).encode()
        ).hexdigest()
    lines[0].update(entries=len(entries), head=previous)
    return lines
