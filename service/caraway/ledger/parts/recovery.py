"""What restores from backup have lost."""

from msgspec import Struct

from caraway.ledger.parts.kits import Ending


class Loss(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """An entry that was acknowledged and is not in the ledger, with whatever is known of it."""

    hash: str
    #: The last position that the ledger shares with the history in which the entry stood.
    after: int
    kind: str | None = None
    time: str | None = None
    patient: str | None = None
    arm: str | None = None
    #: A bundle holds the entry, and the trial says otherwise. Only a write-off can settle that.
    conflict: bool = False
    #: Those that it handed out, or took out of use.
    kits: list[str] = []
    #: How it marked them, if it did.
    ending: Ending | None = None
    #: Those that it recalled.
    lots: list[str] = []
    #: It handed out a kit, or may have, so it stays open until that kit is named.
    gave_kit: bool = False
    #: The further outcome that it was about.
    outcome: str | None = None


class Recovery(Struct):
    #: Not written off. They may have been recorded again.
    losses: tuple[Loss, ...] = ()
    #: The hash of every entry that a restore found missing and could not put back as it was.
    missing: frozenset[str] = frozenset()
    #: Those of them that have been compared with a bundle.
    compared: frozenset[str] = frozenset()
    #: The folded ids of patients whose allocation was lost. Randomised again, they could get another arm.
    allocated: frozenset[str] = frozenset()
    #: From a restore until the trial is resumed. The record may still have kits that are gone or recalled.
    stock_unchecked: bool = False
