"""A test issuer that behaves as INDIGO IAM does with its default settings."""

import secrets
import time
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal
from urllib.parse import urlencode

from devkit.grants import DEVICE_GRANT, Answer, Form, Grants, Login, error
from devkit.issuer import Issuer, email_of
from devkit.signing import Json, Key, signing_input, without_none

Profile = Literal["iam", "wlcg", "aarc", "kc"]
Version = Literal["1.12", "1.13"]

PROFILES: tuple[Profile, ...] = ("iam", "wlcg", "aarc", "kc")
ANY_AUDIENCE = "https://wlcg.cern.ch/jwt/v1/any"
#: What the aarc profile puts before a group's name.
URN_PREFIX = "urn:geant:example.org:group:"
USUAL_SCOPE = "openid profile email"

_ENTITLEMENTS = ("entitlements", "eduperson_entitlement")


@dataclass
class Client:
    """A registration. The profile goes by client, so one IAM has all four layouts."""

    profile: Profile = "iam"
    #: Introspection in 1.12 tells this client of no other scopes.
    scope: str = f"{USUAL_SCOPE} offline_access"
    redirect_uris: list[str] = field(default_factory=list)
    #: On for a client that registered itself, off for one made by the admin API.
    clears_access_tokens: bool = True


@dataclass
class User:
    #: Without a leading slash, such as "escape/cms".
    groups: list[str] = field(default_factory=list)
    email: str | None = None
    suspended: bool = False


@dataclass
class Issued:
    """What IAM keeps of an access token."""

    claims: Json
    scopes: list[str]
    profile: Profile
    #: None for a client's own token.
    user: User | None
    login: Login | None = None


class IndigoIam(Issuer):
    """Knows the public client "reana-cli", of `profile`. `register` adds others.

    `issue` gives a token as IAM would. `token` signs one that IAM does not know, so
    userinfo and introspection refuse it. `url` lacks the last slash, as access tokens
    do; discovery and introspection have it.
    """

    def __init__(self, profile: Profile = "iam", version: Version = "1.12") -> None:
        super().__init__([])
        self.keys = [Key(kid="rsa1", alg=None, use=None)]
        self.version = version
        #: IAM_ACCESS_TOKEN_INCLUDE_AUTHN_INFO, as far as it puts groups into tokens.
        self.include_authn_info = False
        self.registered: dict[str, Client] = {}
        self.users: dict[str, User] = {}
        #: The access tokens that were neither revoked nor cleared.
        self.issued: dict[str, Issued] = {}
        self.grants = self._grants = _IndigoGrants(self)
        self.clients, self.granted = self.grants.clients, self.grants.granted
        self.discovery = {
            "issuer": f"{self.url}/",
            "scim_endpoint": f"{self.url}/scim",
        }
        self.register("reana-cli", profile=profile)

    @property
    def settings(self) -> Json:
        """What an `[[issuers]]` entry needs for this IAM, with both its spellings."""
        return {"issuer": f"{self.url}/", "aliases": [self.url], "profile": "indigo"}

    def register(self, name: str, secret: str | None = None, **settings: Any) -> Client:
        """A client, public unless it has a secret. `settings` are those of `Client`."""
        if secret:
            self.clients[name] = secret
        else:
            self.grants.public_clients.add(name)
        self.registered[name] = Client(**settings)
        return self.registered[name]

    def add_user(
        self, subject: str, groups: Iterable[str] = (), email: str | None = None
    ) -> User:
        self.users[subject] = User(list(groups), email)
        return self.users[subject]

    def issue(
        self,
        subject: str | None,
        *,
        client: str = "reana-cli",
        scope: str = USUAL_SCOPE,
        audience: str | None = "reana",
    ) -> str:
        """An access token of a user, or with None the client's own.

        Several audiences have spaces between them.
        """
        profile, now = self.registered[client].profile, int(time.time())
        user = self.users.setdefault(subject, User()) if subject else None
        audiences = (audience or "").split()
        claims: Json = {
            "iss": self.url,
            "sub": subject or client,
            "aud": audiences if len(audiences) > 1 else audience,
            "iat": now,
            "exp": now + self.grants.lifetime,
            "jti": str(uuid.uuid4()),
            "client_id": client,
        }
        if profile in ("wlcg", "kc"):
            claims["scope"] = scope
        if profile == "wlcg":
            claims |= {"wlcg.ver": "1.0", "nbf": now - 60}
            claims["aud"] = claims["aud"] or ANY_AUDIENCE
        if user and (profile != "iam" or self.include_authn_info):
            claims |= _groups(user, profile, scope.split())
        claims = without_none(claims)
        token = self.keys[0].sign(claims, {"typ": None})
        self.issued[token] = Issued(claims, scope.split(), profile, user)
        return token

    def known(self, token: str) -> Issued | None:
        """The record of an access token that still counts at IAM itself."""
        issued = self.issued.get(token)
        ended = issued and issued.login and issued.login.ended
        live = issued and not ended and issued.claims["exp"] > time.time()
        return issued if live else None

    def authorize(self, query: Form) -> str | None:
        """Signs in `grants.user` without asking. Redirect URIs are compared whole."""
        client = self.registered.get(query.get("client_id", ""))
        if not client or query.get("redirect_uri") not in client.redirect_uris:
            return None
        answer = {"code": self._grants.new_code(query), "state": query.get("state", "")}
        return f"{query['redirect_uri']}?{urlencode(answer)}"

    def _document(self, endpoint: str, authorization: str) -> tuple[int, Json]:
        if endpoint != "userinfo":
            return super()._document(endpoint, authorization)
        issued = self.known(authorization.removeprefix("Bearer "))
        if not issued:
            return error("invalid_token", 401)
        if not issued.user or "openid" not in issued.scopes:
            return error("insufficient_scope", 403)
        about = {"sub": issued.claims["sub"]}
        if "profile" in issued.scopes:
            about |= _groups(issued.user, issued.profile, issued.scopes)
            if "email" in issued.scopes:
                about |= {"email": _email(issued), "email_verified": True}
        return 200, about


class _IndigoGrants(Grants):
    def __init__(self, iam: IndigoIam) -> None:
        super().__init__(iam.url, iam.token)
        self.decodes_basic = False
        self.default_audience = None
        self.device_answer = {"interval": None}
        self.rotate_refresh_tokens = False
        self._iam = iam

    def new_code(self, query: Form) -> str:
        # An authorization code is redeemed just as an approved device code is.
        code = secrets.token_urlsafe()
        self._by_device_code[code] = Login(query, "", self.user)
        return code

    def answer(self, endpoint: str, form: Form, authorization: str) -> Answer:
        if form.get("grant_type") == "authorization_code":
            form = {**form, "grant_type": DEVICE_GRANT, "device_code": form["code"]}
        status, document = super().answer(endpoint, form, authorization)
        if endpoint == "revocation" and status == 200 and not authorization:
            # With the client in the form, IAM revokes and then shows its home page.
            return 302, {}
        return status, document

    def _refresh(self, form: Form) -> Answer:
        token = form.get("refresh_token", "")
        login = self._by_refresh_token.get(token)
        if not login or login.ended:
            description = f"Invalid refresh token: {token}"
            return 401, {"error": "invalid_token", "error_description": description}
        if self._iam.users[_subject(login)].suspended:
            return error("unauthorized", 401)
        if self._iam.registered[login.form["client_id"]].clears_access_tokens:
            for earlier, issued in list(self._iam.issued.items()):
                if issued.login is login:
                    del self._iam.issued[earlier]
        return self._for_user(login, form, new_refresh_token=False)

    def _revoke(self, token: str) -> Answer:
        self._iam.issued.pop(token, None)
        return super()._revoke(token)

    def _introspect(self, client: str, token: str) -> Answer:
        issued, old = self._iam.known(token), self._iam.version == "1.12"
        if not issued:
            return 200, {"active": False}
        if old and issued.profile == "wlcg" and not issued.user:
            return error("method_not_allowed", 405)
        own = self._iam.registered.get(client, Client()).scope.split()
        scopes = [scope for scope in issued.scopes if scope in own or not old]
        claims, audience = issued.claims, issued.claims.get("aud")
        said = {
            "active": True,
            "iss": f"{self._iam.url}/",
            "aud": " ".join(audience) if old and type(audience) is list else audience,
            "scope": " ".join(scopes),
            "token_type": "Bearer" if old else "ACCESS_TOKEN",
            **{name: claims[name] for name in ("sub", "client_id", "exp")},
        }
        if old and issued.profile == "aarc":
            said |= {"iss": None, "aud": None}
        if issued.user:
            seen = scopes if issued.profile == "iam" else issued.scopes
            said |= _groups(issued.user, issued.profile, seen)
            said["email"] = _email(issued) if "email" in seen else None
            if not old and "groups" in said:
                said["groups"] = ",".join(said["groups"])
        return 200, without_none(said)

    def _for_user(self, login: Login, form: Form, *, new_refresh_token: bool) -> Answer:
        if new_refresh_token:
            unsigned = signing_input({"alg": "none"}, {"jti": str(uuid.uuid4())})
            login.refresh_token = f"{unsigned}."
            self._by_refresh_token[login.refresh_token] = login
        # `resource` carries over from the first request. `audience` does not.
        form = {"resource": login.form.get("resource", ""), **form}
        scope = login.form.get("scope", "")
        tokens = self._issue(_subject(login), login.form["client_id"], scope, form)
        self._iam.issued[tokens["access_token"]].login = login
        if "nonce" in login.form:
            tokens["id_token"] = self._id_token(login)
        return 200, without_none({**tokens, "refresh_token": login.refresh_token})

    def _id_token(self, login: Login) -> str:
        now = int(time.time())
        claims = {
            "iss": self._iam.discovery["issuer"],
            "sub": _subject(login),
            "aud": login.form["client_id"],
            "iat": now,
            "exp": now + 600,
            "nonce": login.form["nonce"],
        }
        return self._iam.keys[0].sign(claims, {"typ": None})

    def _for_client(self, client: str, form: Form) -> Answer:
        tokens = self._issue(None, client, form.get("scope", ""), form)
        self.granted[tokens["access_token"]] = tokens["scope"]
        return 200, tokens

    def _issue(self, subject: str | None, client: str, scope: str, form: Form) -> Json:
        audience = form.get("resource") or form.get("audience") or self.default_audience
        token = self._iam.issue(subject, client=client, scope=scope, audience=audience)
        return {
            "access_token": token,
            "token_type": "Bearer",
            "expires_in": self.lifetime,
            "scope": scope,
        }


def _subject(login: Login) -> str:
    return str((login.user or {}).get("sub", "researcher"))


def _email(issued: Issued) -> str:
    return (issued.user and issued.user.email) or email_of(issued.claims["sub"])


def _groups(user: User, profile: Profile, scopes: list[str]) -> Json:
    """The claims that hold a user's groups, in the profile's spelling."""
    match profile:
        case "iam" if "profile" in scopes:
            return {"groups": user.groups}
        case "wlcg" if "wlcg.groups" in scopes:
            return {"wlcg.groups": [f"/{group}" for group in user.groups]}
        case "aarc":
            urns = [URN_PREFIX + group.replace("/", ":") for group in user.groups]
            return {name: urns for name in _ENTITLEMENTS if name in scopes}
        case "kc":
            return {"roles": user.groups}
    return {}
