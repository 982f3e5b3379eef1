"""The public keys, which are open to anyone."""

from fastapi import APIRouter, Request

from caraway import errors
from caraway.api.problems import refusals
from caraway.design.fields import Key
from caraway.trials.operation.keys import PublicKeys, public_keys

router = APIRouter(tags=["Operation"], responses=refusals(errors.KeyUnavailable))


@router.get("/keys")
def read_keys(request: Request) -> PublicKeys:
    """The keys that check receipts and bundles. It needs no token."""
    return public_keys(request.app.state.service.vault.keyring())


@router.get("/v1/trials/{trial}/keys", responses=refusals(errors.Invalid))
def read_trial_keys(request: Request, trial: Key) -> PublicKeys:
    """The same, for a program that knows only a trial's address. It does not say whether the trial exists."""
    return read_keys(request)
