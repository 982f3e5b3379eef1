"""Single sign-on by OpenID Connect: the code flow with PKCE."""

import hmac
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NamedTuple

import httpx2
from authlib.common.errors import AuthlibBaseError
from authlib.integrations.starlette_client import OAuth
from joserfc.errors import JoseError

from caraway.errors import Unauthenticated
from caraway.ledger.entry import timestamp
from caraway.settings import Settings

log = logging.getLogger(__name__)


class Identity(NamedTuple):
    """An address can pass to someone else, so it plays no part."""

    issuer: str
    subject: str
    proved_at: str | None


@contextmanager
def _asking_the_provider() -> Iterator[None]:
    try:
        yield
    except (httpx2.HTTPError, AuthlibBaseError, JoseError, LookupError, RuntimeError, ValueError) as error:
        log.error("single sign-on failed", extra={"error": type(error).__name__})
        raise Unauthenticated(
            "Your organisation's sign-in did not answer as it should. Try again, and if it goes on, tell the trial's "
            "manager."
        ) from None


class Provider:
    def __init__(self, settings: Settings) -> None:
        assert settings.oidc_client_secret
        self._issuer = settings.oidc_issuer
        self._way_back = f"{settings.public_url}/console/sso/return"
        self._client = OAuth().register(
            "provider",
            client_id=settings.oidc_client_id,
            client_secret=settings.oidc_client_secret.get_secret_value(),
            server_metadata_url=f"{self._issuer}/.well-known/openid-configuration",
            client_kwargs={"scope": "openid", "code_challenge_method": "S256", "timeout": 10},
        )

    async def begin(self) -> tuple[str, dict[str, str]]:
        """Where to send the browser, and what it must hold until it is back."""
        with _asking_the_provider():
            # Wards share computers, so whoever the provider last saw there must not be taken for this person.
            flow = await self._client.create_authorization_url(self._way_back, prompt="login", max_age=0)
        address = flow.pop("url")
        return address, flow

    async def finish(self, flow: Mapping[str, str], query: Mapping[str, str]) -> Identity:
        expected = str(flow.get("state", ""))
        state = query.get("state", "")
        if not (state and hmac.compare_digest(expected.encode(errors="replace"), state.encode(errors="replace"))):
            raise Unauthenticated("That sign-in took too long, or began in another browser. Try again.")
        if "code" not in query:
            raise Unauthenticated("Your organisation did not sign you in. Try again.")
        with _asking_the_provider():
            tokens = await self._client.fetch_access_token(
                self._way_back, code=query["code"], code_verifier=flow["code_verifier"]
            )
            claims = await self._client.parse_id_token(tokens, flow["nonce"])
            if not claims or claims["iss"].rstrip("/") != self._issuer:
                raise ValueError
            proved_at = None
            if auth_time := claims.get("auth_time"):
                claimed = datetime.fromtimestamp(auth_time, UTC)
                proved_at = timestamp(min(claimed, datetime.now(UTC)))
            return Identity(claims["iss"], str(claims["sub"]), proved_at)
