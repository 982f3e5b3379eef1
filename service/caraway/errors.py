"""Every way in which a request is refused. A `code` is part of the public contract."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

MOST_ERRORS = 50


class Refusal(Exception):
    """The docstring of a subclass is its title, and its message unless one is given."""

    status: ClassVar[int] = 409
    code: ClassVar[str]

    def __init__(self, detail: str | None = None, errors: Sequence[dict[str, Any]] = ()) -> None:
        """Each of `errors` has a `message`, and a `field` or a `row` and `column`."""
        if errors:
            detail = describe(errors[0])
        if len(errors) > 1:
            detail = f"{detail} (and {len(errors) - 1} more)"
        self.detail = detail or self.title()
        self.errors = list(errors[:MOST_ERRORS])
        super().__init__(self.detail)

    @classmethod
    def title(cls) -> str:
        return (cls.__doc__ or "").strip()


class Invalid(Refusal, ValueError):
    """The input is not valid."""

    status = 422
    code = "invalid"

    def __init__(self, errors: list[dict[str, Any]]) -> None:
        super().__init__(errors=errors)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.errors,)

    @classmethod
    def field(cls, field: str, message: str) -> "Invalid":
        return cls([{"field": field, "message": message}])

    @classmethod
    def from_pydantic(cls, errors: Iterable[Mapping[str, Any]]) -> "Invalid":
        """Keeps each error's place and message, and drops the input, which may be patient data."""
        faults = []
        for error in errors:
            # Tags of union members are written <like this>, and name no field.
            path = [str(part)[:100] for part in error["loc"] if not str(part).startswith("<")]
            if error["type"] == "nested":
                path.append(error["ctx"]["field"])
            message = error["msg"].removeprefix("Value error, ")
            if error["type"] in PLAIN_MESSAGES:
                message = PLAIN_MESSAGES[error["type"]].format(**error.get("ctx", {}))
            faults.append({"field": ".".join(path) or "body", "message": message.replace("Input should", "must")})
        return cls(faults)


PLAIN_MESSAGES = {
    "missing": "is required",
    "extra_forbidden": "is not a known field",
    "model_attributes_type": "must be a JSON object",
    "model_type": "must be an object",
    "float_type": "must be a number",
    "int_type": "must be a whole number",
    "too_short": "must list at least {min_length}",
    "too_long": "may list at most {max_length}",
    "string_too_long": "may be at most {max_length} characters",
    "bool_parsing": "must be true or false",
}


def describe(error: Mapping[str, Any]) -> str:
    cell = ", ".join(f"{key} {error[key]}" for key in ("row", "column") if key in error)
    place = cell or error["field"]
    return f"{place}: {error['message']}"


class Unauthenticated(Refusal):
    """Send a valid token as `Authorization: Bearer TOKEN`."""

    status = 401
    code = "unauthenticated"


class Forbidden(Refusal):
    """This token may not do that."""

    status = 403
    code = "forbidden"


class TrialNotFound(Refusal):
    """There is no such trial."""

    status = 404
    code = "trial_not_found"


class PatientNotFound(Refusal):
    """There is no such patient."""

    status = 404
    code = "patient_not_found"


class TokenNotFound(Refusal):
    """There is no such token."""

    status = 404
    code = "token_not_found"


class GrantNotFound(Refusal):
    """There is no such grant."""

    status = 404
    code = "grant_not_found"


class AccountNotFound(Refusal):
    """There is no such person."""

    status = 404
    code = "account_not_found"


class LinkNotFound(Refusal):
    """This link has been used, has expired, or has been replaced. Ask the trial's manager for another."""

    status = 404
    code = "link_not_found"


class SiteNotFound(Refusal):
    """This trial has no site of that name."""

    status = 404
    code = "site_not_found"


class SiteSuspended(Refusal):
    """This site's enrolment is suspended. The trial's manager can say why."""

    code = "site_suspended"


class KitNotFound(Refusal):
    """There is no such kit."""

    status = 404
    code = "kit_not_found"


class ShipmentNotFound(Refusal):
    """There is no such shipment."""

    status = 404
    code = "shipment_not_found"


class NoKits(Refusal):
    """This trial's design has no kits."""

    code = "no_kits"


class KitConflict(Refusal):
    """That does not fit what is on record of the kit."""

    code = "kit_conflict"


class OutOfStock(Refusal):
    """This site has too few kits just now, and nothing was recorded. Try again once a shipment has been received."""

    code = "out_of_stock"
    #: What supply is to be told.
    notice: object = None


class MappingNotFound(Refusal):
    """This trial has no mapping of that name."""

    status = 404
    code = "mapping_not_found"


class LookNotFound(Refusal):
    """There is no such look."""

    status = 404
    code = "look_not_found"


class TrialExists(Refusal):
    """A trial with this id already exists."""

    code = "trial_exists"


class PatientConflict(Refusal):
    """This patient id is already in use, with other details."""

    code = "patient_conflict"


class ResponseConflict(Refusal):
    """This patient already has another response. Record a correction to change it."""

    code = "response_conflict"


class KeyConflict(Refusal):
    """This key was used before, for another request."""

    code = "key_conflict"


class ChangedMeanwhile(Refusal):
    """Somebody changed this after the page was opened."""

    code = "changed_meanwhile"


class NoResponse(Refusal):
    """This patient has no response to correct."""

    code = "no_response"


class ImportsClosed(Refusal):
    """Patients can be imported only until the service's first own allocation."""

    code = "imports_closed"


class TrialFull(Refusal):
    """The trial has reached max_patients."""

    code = "trial_full"


class TrialPaused(Refusal):
    """Enrolment is paused."""

    code = "trial_paused"


class TrialClosed(Refusal):
    """The trial is closed."""

    code = "trial_closed"


class SubgroupClosed(Refusal):
    """The patient's subgroup is closed, or has fewer than two arms left for them. Nothing was recorded."""

    code = "subgroup_closed"


class LookNotPlanned(Refusal):
    """The design does not say how much information the trial will have."""

    code = "look_not_planned"


class NoNewInformation(Refusal):
    """No information has come in since the last look."""

    code = "no_new_information"


class NotEstimable(Refusal):
    """No comparison can be estimated yet, so no alpha was spent. The report's warnings say why."""

    code = "not_estimable"


class LooksFinished(Refusal):
    """The final look has been taken, and no alpha is left."""

    code = "looks_finished"


class NotRerandomisable(Refusal):
    """A re-randomisation test would not be valid for this trial."""

    code = "not_rerandomisable"


class LossesOutstanding(Refusal):
    """A restore lost entries. Record each again or write it off first."""

    code = "losses_outstanding"


class StockUnchecked(Refusal):
    """No kit is drawn after a restore from backup, until the shelves have been checked and the trial is resumed."""

    code = "stock_unchecked"


class UnknownFormat(Refusal):
    """The trial is stored in a format that this release does not know, so the service will not act on it."""

    code = "unknown_format"


class TooLarge(Refusal):
    """The request is too large."""

    status = 413
    code = "too_large"


class TooManyAttempts(Refusal):
    """There have been too many wrong tries. Wait a quarter of an hour, or get a new link to your account."""

    status = 429
    code = "too_many_attempts"


class Unavailable(Refusal):
    """The database is unavailable or busy. Send the same request again."""

    status = 503
    code = "unavailable"


class Busy(Refusal):
    """This worker is running another long computation. Send the same request again."""

    status = 503
    code = "busy"


class KeyUnavailable(Refusal):
    """The service lacks a key that it needs. Responses and emergency unblinding still work."""

    status = 503
    code = "key_unavailable"
    cause = ""

    @classmethod
    def because(cls, cause: str) -> "KeyUnavailable":
        error = cls(f"Nothing was done: {cause}. Tell the administrator. Responses and unblinding still work.")
        error.cause = cause
        return error


class LedgerDamaged(Refusal):
    """The trial's ledger fails its hash check, so the service will not act on it."""

    status = 500
    code = "ledger_damaged"
    #: Of the entry at fault.
    position = 0

    @classmethod
    def at(cls, trial: str, position: int) -> "LedgerDamaged":
        error = cls(f"The ledger of trial {trial} fails its hash check at entry {position}.")
        error.position = position
        return error
