"""The users of the benchmark, and their tokens."""

import json
import time
import uuid
from pathlib import Path
from typing import Any

from devkit import tools
from devkit.postgres import Database
from devkit.signing import Key

ISSUER = "https://sso.example.org/realms/reana"
USERS = 100_000
ACTIVE = 1_000
#: How many more tokens each active user has, for the runs on new tokens.
SPARE = 4


def _id(kind: str, number: int) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_URL, f"{kind}/{number}"))


def fill(database: Database, live_issuer: str) -> None:
    """Give everybody an account and an identity, and the active a second identity."""
    users = "COPY __reana.user_ (id_, email, created, updated) FROM STDIN"
    identities = (
        "COPY reana_authz.user_identities (id, user_id, idp_iss, idp_sub) FROM STDIN"
    )
    with database.connect() as connection:
        with connection.cursor().copy(users) as copy:
            for n in range(USERS):
                copy.write_row((_id("user", n), f"user{n}@example.org", "now", "now"))
        with connection.cursor().copy(identities) as copy:
            for n in range(USERS):
                copy.write_row((_id("row", n), _id("user", n), ISSUER, _id("sub", n)))
            for n in range(ACTIVE):
                row = (_id("live", n), _id("user", n), live_issuer, _id("sub", n))
                copy.write_row(row)
        connection.execute("VACUUM ANALYZE")


class Tokens:
    """Files of RS256 tokens like Keycloak's. Signing is slow, so they are kept."""

    def __init__(self) -> None:
        self.directory = tools.TARGET / "bench-tokens"
        self.jwks = self.directory / "jwks.json"
        self.public_key = self.directory / "key.pem"
        self.spare = self.directory / "spare.txt"
        if not self.jwks.exists():
            self._sign()

    def of(self, users: int) -> Path:
        """One token for each of the first `users`."""
        return self.directory / f"{users}.txt"

    def _sign(self) -> None:
        print("Signing the tokens; this happens once.", flush=True)
        self.directory.mkdir(parents=True, exist_ok=True)
        key = Key("RS256")
        everybody = [key.sign(_claims(n)) for n in range(USERS)]
        for users in (ACTIVE, USERS):
            self.of(users).write_text("\n".join(everybody[:users]))
        spare = (key.sign(_claims(n % ACTIVE)) for n in range(ACTIVE * SPARE))
        self.spare.write_text("\n".join(spare))
        self.public_key.write_text(key.pem)
        self.jwks.write_text(json.dumps({"keys": [key.jwk]}))


def _claims(number: int) -> dict[str, object]:
    now = int(time.time())
    return {
        "iss": ISSUER,
        "aud": ["reana", "account"],
        "iat": now,
        "exp": now + 10 * 365 * 86_400,
        **user_claims(number),
    }


def user_claims(number: int) -> dict[str, Any]:
    """All but the issuer, the audience and the lifetime."""
    return {
        "sub": _id("sub", number),
        "auth_time": int(time.time()),
        "jti": str(uuid.uuid4()),
        "sid": str(uuid.uuid4()),
        "typ": "Bearer",
        "azp": "reana-cli",
        "acr": "1",
        "scope": "openid profile email offline_access",
        "realm_access": {"roles": ["reana:user", "offline_access", "default-roles"]},
        "resource_access": {"account": {"roles": ["manage-account", "view-profile"]}},
        "groups": ["/escape", "/escape/cms"],
        "email": f"user{number}@example.org",
        "email_verified": True,
        "name": f"User {number}",
        "preferred_username": f"user{number}",
    }
