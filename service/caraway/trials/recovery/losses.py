"""What a restore lost, until each entry is recorded again or written off."""

from typing import Annotated

from msgspec.structs import asdict
from pydantic import Field

from caraway.access.roles import Permission
from caraway.design.fields import Level, absent
from caraway.errors import Invalid
from caraway.formats.views import Page, View, page_of
from caraway.ledger.kinds.recovery import WriteOff, outstanding
from caraway.ledger.parts.recovery import Loss
from caraway.trials.conduct.lifecycle import Reason, Standing, standing
from caraway.trials.kits.shipping import named_kits
from caraway.trials.service import Context, reading, writing


class LossView(View):
    """Null where the receipt did not say."""

    hash: str
    kind: str | None
    time: str | None
    patient: str | None
    outcome: str | None = Field(None, exclude_if=absent)
    """If it was about a further outcome. Only a response to that one makes it good."""
    arm: str | None
    conflict: bool
    """A bundle holds the entry, and the trial now says otherwise. It stays until it is written off."""
    kits: list[str]
    """Those that the entry handed out or took out of use. They are set aside, and never drawn."""
    gave_kit: bool
    """If it did, or may have, the loss stays until the kit is named: on the patient's record, or in a write-off."""


#: Its 64 digits, and room for the spaces that come with a pasted one.
Hash = Annotated[str, Field(max_length=100)]


class NewWriteOff(Reason):
    hashes: Annotated[list[Hash], Field(max_length=10_000)]
    """Of lost entries that will not be recorded again, or were recorded in a way that cannot be matched to them."""
    kits: Annotated[list[Level], Field(max_length=10_000)] = []
    """The kit of each of them that gave one which its receipt does not name. These are then never drawn."""
    no_kit: bool = False
    """Those of them whose kind is unknown are known from the site's records to have given no kit."""


def list_losses(context: Context, limit: int, after: int) -> Page[LossView]:
    with reading(context, Permission.MANAGE) as state:
        page = page_of([LossView(**asdict(loss)) for loss in outstanding(state)], limit, after)
    if page.items:
        context.record_read("losses", count=len(page.items))
    return page


def _needs_kit(loss: Loss, request: NewWriteOff) -> bool:
    return loss.gave_kit and not loss.kits and not (loss.kind is None and request.no_kit)


def write_off(context: Context, request: NewWriteOff) -> Standing:
    with writing(context, Permission.MANAGE) as writer:
        recovery = writer.state.recovery
        hashes = {given.strip().lower() for given in request.hashes}
        if not hashes or not hashes <= recovery.missing:
            raise Invalid.field("hashes", "must name at least one entry, and only those that a restore lost")
        if new := [loss.hash for loss in recovery.losses if loss.hash in hashes]:
            kits = named_kits(context, writer.state, request.kits, "kits") if request.kits else []
            unnamed = sum(loss.hash in hashes and _needs_kit(loss, request) for loss in outstanding(writer.state))
            if len(kits) < unnamed:
                raise Invalid.field(
                    "kits",
                    f"must name the kit that was given in each of {unnamed} of these entries, or it would go to "
                    "another patient. If the site has no note of it, it is the one that is missing from their shelf. "
                    "For an entry of unknown kind that gave none, say so with no_kit",
                )
            writer.append(WriteOff(new, request.reason, [kit.code for kit in kits]))
        return standing(context, writer.state)
