"""The test issuer's authorization, device, token, revocation and introspection."""

import base64
import hashlib
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote_plus, urlencode

from devkit.signing import Json, base64url, without_none

DEVICE_GRANT = "urn:ietf:params:oauth:grant-type:device_code"

Form = Mapping[str, str]
Answer = tuple[int, Json]


def error(code: str, status: int = 400) -> Answer:
    return status, {"error": code}


@dataclass
class Call:
    """A request as the issuer got it."""

    endpoint: str
    form: Form
    at: float = field(default_factory=time.monotonic)


@dataclass
class Login:
    """One authorization, and the chain of tokens that comes of it."""

    form: Form
    user_code: str
    #: The claims of the user who approved it.
    user: Json | None
    refresh_token: str | None = None
    ended: bool = False
    #: The provider's session, as ID tokens and logout tokens name it.
    sid: str = field(default_factory=lambda: secrets.token_hex(8))

    def is_proven_by(self, form: Form) -> bool:
        digest = hashlib.sha256(form.get("code_verifier", "").encode()).digest()
        return self.form.get("code_challenge") == base64url(digest)


class Grants:
    """As strict as the strictest provider, so that what works here works there.

    PKCE is required. A token's audience is what its own request names, as in
    INDIGO IAM. Using a replaced refresh token ends the login.
    """

    def __init__(self, url: str, sign: Callable[..., str]) -> None:
        self.public_clients = {"reana-cli"}
        #: The secret of each confidential client.
        self.clients: dict[str, str] = {}
        #: Where a client's secret is looked for: "basic", "post" or both.
        self.auth_methods = {"basic", "post"}
        #: Whether HTTP Basic credentials are percent-decoded, as RFC 6749 asks.
        self.decodes_basic = True
        #: The scope of each token from the client credentials grant.
        self.granted: dict[str, str] = {}
        #: The claims of whoever approves each login at once. None awaits `approve`.
        self.user: Json | None = {}
        #: Changes to the device endpoint's answer; None leaves a member out.
        self.device_answer: Json = {}
        #: The answers to the next polls, whatever the state of the login.
        self.poll_answers: list[Answer] = []
        self.refused_scopes: set[str] = set()
        #: The audience of a token whose request names none.
        self.default_audience: str | None = "reana"
        self.lifetime = 3600
        self.rotate_refresh_tokens = True
        #: Changes to the claims of ID tokens; None leaves a claim out.
        self.id_claims: Json = {}
        #: Changes to what a browser is sent back with; None leaves a member out.
        self.code_answer: Json = {}
        #: The logins of the code flow, oldest first.
        self.browser_logins: list[Login] = []
        #: What introspection says of each active token.
        self.active: dict[str, Json] = {}
        self.calls: list[Call] = []
        self._url = url
        self._sign = sign
        self._by_device_code: dict[str, Login] = {}
        self._by_code: dict[str, Login] = {}
        self._by_refresh_token: dict[str, Login] = {}
        self._lock = threading.Lock()

    def forms(self, endpoint: str, grant_type: str | None = None) -> list[Form]:
        """What an endpoint was sent, oldest first."""
        return [
            call.form
            for call in self.calls
            if call.endpoint == endpoint
            and grant_type in (None, call.form.get("grant_type"))
        ]

    def refresh_tokens(self) -> list[str]:
        """All that were handed out, oldest first."""
        return list(self._by_refresh_token)

    def approve(self, user_code: str, **claims: Any) -> None:
        """Do what a user does in the browser."""
        logins = self._by_device_code.values()
        (login,) = (each for each in logins if each.user_code == user_code)
        login.user = claims

    def authorize(self, query: Form) -> str | None:
        """Sign `user` in without asking. Returns where the browser is sent back to."""
        known = query.get("client_id") in {*self.public_clients, *self.clients}
        if not known or "redirect_uri" not in query:
            return None
        answer = {"state": query.get("state"), "iss": self._url}
        if query.get("code_challenge_method") != "S256":
            answer["error"] = "invalid_request"
        elif self.refused_scopes & set(query.get("scope", "").split()):
            answer["error"] = "invalid_scope"
        elif self.user is None:
            answer["error"] = "access_denied"
        else:
            answer["code"] = code = secrets.token_urlsafe()
            self._by_code[code] = login = Login(query, "", self.user)
            self.browser_logins.append(login)
        answer = without_none({**answer, **self.code_answer})
        return f"{query['redirect_uri']}?{urlencode(answer)}"

    def end_logins(self) -> None:
        for login in self._by_refresh_token.values():
            login.ended = True

    def answer(self, endpoint: str, form: Form, authorization: str) -> Answer:
        client, secret = self._credentials(form, authorization)
        confidential = self.clients.get(client) == secret
        public = client in self.public_clients and not secret
        with self._lock:
            match endpoint, form.get("grant_type"):
                case "introspection", _ if confidential:
                    return self._introspect(client, form.get("token", ""))
                case "token", "client_credentials" if confidential:
                    return self._for_client(client, form)
                case "revocation", _ if confidential or public:
                    return self._revoke(form.get("token", ""))
                case "device", _ if public:
                    return self._begin(form)
                case "device", _:
                    return error("invalid_client", 404)  # INDIGO IAM's status.
                case "token", "authorization_code" if confidential or public:
                    return self._redeem({**form, "client_id": client})
                case "token", "refresh_token" if confidential or public:
                    return self._refresh({**form, "client_id": client})
                case "token", grant if public and grant == DEVICE_GRANT:
                    return self._poll(form)
                case "token", _ if confidential or public:
                    return error("unsupported_grant_type")
        return error("invalid_client", 401)

    def _credentials(self, form: Form, authorization: str) -> tuple[str, str]:
        if authorization.startswith("Basic ") and "basic" in self.auth_methods:
            pair = base64.b64decode(authorization.removeprefix("Basic ")).decode()
            client, secret = pair.split(":", 1)
            if self.decodes_basic:
                return unquote_plus(client), unquote_plus(secret)
            return client, secret
        secret = form.get("client_secret", "") if "post" in self.auth_methods else ""
        return form.get("client_id", ""), secret

    def _introspect(self, client: str, token: str) -> Answer:
        claims = self.active.get(token)
        return 200, {"active": claims is not None, **(claims or {})}

    def _begin(self, form: Form) -> Answer:
        if form.get("code_challenge_method") != "S256":
            return error("invalid_request")
        if self.refused_scopes & set(form.get("scope", "").split()):
            return error("invalid_scope")
        device_code, user_code = secrets.token_urlsafe(), secrets.token_hex(4).upper()
        self._by_device_code[device_code] = Login(form, user_code, self.user)
        usual = {
            "device_code": device_code,
            "user_code": user_code,
            "verification_uri": f"{self._url}/verify",
            "verification_uri_complete": f"{self._url}/verify?user_code={user_code}",
            "expires_in": 600,
            "interval": 1,
        }
        return 200, without_none({**usual, **self.device_answer})

    def _poll(self, form: Form) -> Answer:
        if self.poll_answers:
            return self.poll_answers.pop(0)
        login = self._by_device_code.get(form.get("device_code", ""))
        if not login or not login.is_proven_by(form):
            return error("invalid_grant")
        if login.user is None:
            return error("authorization_pending")
        del self._by_device_code[form["device_code"]]
        offline = "offline_access" in login.form.get("scope", "").split()
        return self._for_user(login, form, new_refresh_token=offline)

    def _redeem(self, form: Form) -> Answer:
        login = self._by_code.pop(form.get("code", ""), None)
        if not login or not login.is_proven_by(form):
            return error("invalid_grant")
        if any(login.form[x] != form.get(x) for x in ("client_id", "redirect_uri")):
            return error("invalid_grant")
        # Like Keycloak, it gives a browser a refresh token without offline_access.
        status, tokens = self._for_user(login, form, new_refresh_token=True)
        claims = {
            **(login.user or {}),
            "aud": form["client_id"],
            "nonce": login.form.get("nonce"),
            "sid": login.sid,
            "client_id": None,
            "scope": None,
        }
        return status, {**tokens, "id_token": self._sign(**claims | self.id_claims)}

    def _refresh(self, form: Form) -> Answer:
        token = form.get("refresh_token", "")
        login = self._by_refresh_token.get(token)
        if login and token != login.refresh_token:
            login.ended = True
        if not login or login.ended:
            # INDIGO IAM quotes the token.
            description = f"Invalid refresh token: {token}"
            return 400, {"error": "invalid_grant", "error_description": description}
        return self._for_user(login, form, new_refresh_token=self.rotate_refresh_tokens)

    def _revoke(self, token: str) -> Answer:
        self.active.pop(token, None)
        if login := self._by_refresh_token.get(token):
            login.ended = True
        return 200, {}

    def _for_user(self, login: Login, form: Form, *, new_refresh_token: bool) -> Answer:
        claims = {"client_id": form["client_id"], "scope": login.form.get("scope")}
        tokens = self._tokens(form, {**claims, **(login.user or {})})
        if new_refresh_token:
            login.refresh_token = tokens["refresh_token"] = secrets.token_urlsafe()
            self._by_refresh_token[login.refresh_token] = login
        return 200, tokens

    def _for_client(self, client: str, form: Form) -> Answer:
        scope = form.get("scope", "")
        claims = {"sub": client, "client_id": client, "scope": scope, "email": None}
        tokens = self._tokens(form, claims)
        self.granted[tokens["access_token"]] = scope
        return 200, tokens

    def _tokens(self, form: Form, claims: Json) -> Json:
        token = self._sign(
            aud=form.get("resource") or form.get("audience") or self.default_audience,
            exp=int(time.time()) + self.lifetime,
            **claims,
        )
        return {
            "access_token": token,
            "token_type": "Bearer",
            "expires_in": self.lifetime,
        }
