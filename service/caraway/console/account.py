"""A person's own password and authenticator."""

from typing import Literal

import segno
from fastapi import Response

from caraway.access import credentials, stash
from caraway.access.accounts import Account
from caraway.console.routing import Visiting, pages
from caraway.console.signing_in import own_page
from caraway.console.visits import Visit
from caraway.errors import Forbidden, Refusal, Unauthenticated

router = pages("/console/account")


def _account(visit: Visit) -> Account:
    if visit.signed_in.account is None:
        raise Forbidden("You signed in with a token, which has no account.")
    return visit.signed_in.account


@router.get("")
def account_page(visit: Visiting) -> Response:
    _account(visit)
    return visit.render("account.html", made=visit.held("account", once=True))


@router.post("")
def change_account(visit: Visiting, action: Literal["password", "no_authenticator"]) -> Response:
    if not _account(visit).authenticator_secret and action == "no_authenticator":
        return visit.done("account", stored=False)
    password = visit.form.get("password", "")
    try:
        if action == "password":
            credentials.change_password(visit.service, visit.signed_in, password, visit.form.get("new_password", ""))
        else:
            credentials.remove_authenticator(visit.service, visit.signed_in, password)
    except Unauthenticated:
        raise
    except Refusal as refusal:
        return visit.render("account.html", refusal, made=None)
    return visit.done("account", stored=True)


def _offered_secret(visit: Visit) -> str:
    """The same until it is taken up, as a phone may reload the page while its owner is in the app."""
    name = f"authenticator after {_account(visit).authenticator_secret}"
    if not (secret := stash.get(visit.service, visit.key, name)):
        stash.put(visit.service, visit.key, name, secret := credentials.new_secret())
    return secret


def _set_up(visit: Visit, then: str, refusal: Refusal | None = None) -> Response:
    address = credentials.address_for_app(_account(visit), secret := _offered_secret(visit))
    picture = segno.make(address).svg_data_uri(scale=5, light="#fff")
    return visit.render("authenticator.html", refusal, secret=secret, address=address, picture=picture, then=then)


@router.get("/authenticator")
def authenticator_form(visit: Visiting, then: str = "") -> Response:
    return _set_up(visit, then)


@router.post("/authenticator")
def set_authenticator(visit: Visiting, then: str = "") -> Response:
    code = visit.form.pop("code", "")
    password = visit.form.get("password", "")
    try:
        codes = credentials.set_authenticator(visit.service, visit.signed_in, _offered_secret(visit), code, password)
    except Unauthenticated:
        raise
    except Refusal as refusal:
        return _set_up(visit, then, refusal)
    made = {"codes": codes, "then": own_page(then)}
    return visit.hand_over("account", made, lambda made: visit.render("account.html", made=made))
