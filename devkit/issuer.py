"""An OpenID Connect issuer on loopback, which can be told to misbehave."""

import contextlib
import hashlib
import json
import re
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Literal, Self
from urllib.parse import parse_qsl

import jwt

from devkit.certificates import Authority
from devkit.grants import Call, Form, Grants
from devkit.process import free_port
from devkit.signing import Json, Key, without_none

Fault = Literal["error", "garbage", "huge"]
#: Turns an answer's status and document into the status and body to send.
Rewrite = Callable[[int, Json], tuple[int, bytes]]

_ENDPOINTS = {
    "/.well-known/openid-configuration": "discovery",
    "/jwks": "keys",
    "/userinfo": "userinfo",
}
_FORM_ENDPOINTS = {
    "/devicecode": "device",
    "/token": "token",
    "/revoke": "revocation",
    "/introspect": "introspection",
}
_HUGE_BYTES = 16 * 1024 * 1024


def email_of(subject: object) -> str:
    """The address in a subject's tokens, unless another is asked for."""
    local = str(subject)
    if not re.fullmatch(r"[a-z0-9-]{1,64}", local):
        local = hashlib.sha256(ascii(subject).encode()).hexdigest()[:16]
    return f"{local}@example.org"


def _spoilt(fault: Fault, status: int, document: Json) -> tuple[int, bytes]:
    match fault:
        case "error":
            return 500, b'{"error": "server_error"}'
        case "garbage":
            return 200, b"<html>Down for maintenance</html>"
        case "huge":
            padded = {**document, "padding": "x" * _HUGE_BYTES}
            return status, json.dumps(padded).encode()


class Issuer:
    """Serves discovery, keys, userinfo and `grants`, and signs access tokens.

    Its attributes may be changed while it runs. Those that go by endpoint
    (`requests`, `faults`, `delays`, `rewrites`) use "discovery", "keys",
    "userinfo", "device", "token", "revocation" and "introspection".
    """

    def __init__(
        self,
        algorithms: Iterable[str] = ("RS256",),
        *,
        authority: Authority | None = None,
        port: int = 0,
    ) -> None:
        #: The published keys. The first one signs.
        self.keys = [Key(algorithm) for algorithm in algorithms]
        #: Published ahead of `keys`, just as they are.
        self.odd_keys: list[Any] = []
        #: Changes to the discovery document; None leaves a member out.
        self.discovery: Json = {}
        #: What userinfo says, by subject. Other subjects get only `sub`.
        self.userinfo: dict[str, Json] = {}
        #: Subjects whose tokens userinfo refuses, as it does for a client's own.
        self.not_users: set[str] = set()
        #: If set, userinfo answers with a JWT that this key signs.
        self.userinfo_key: Key | None = None
        self.requests: Counter[str] = Counter()
        self.faults: dict[str, Fault] = {}
        #: Seconds to wait before answering.
        self.delays: dict[str, float] = {}
        #: How the endpoints that take a form bend their answers.
        self.rewrites: dict[str, Rewrite] = {}
        self._authority = authority
        self._port = port or free_port()
        self._lock = threading.Lock()
        self._server: _Server | None = None
        self.grants = Grants(self.url, self.token)
        self.clients = self.grants.clients
        self.granted = self.grants.granted

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def url(self) -> str:
        return f"{'https' if self._authority else 'http'}://127.0.0.1:{self._port}"

    @property
    def jwks_url(self) -> str:
        return f"{self.url}/jwks"

    @property
    def userinfo_url(self) -> str:
        return f"{self.url}/userinfo"

    @property
    def token_url(self) -> str:
        return f"{self.url}/token"

    def start(self) -> None:
        """Listen; after `stop`, on the same port as before."""
        self._server = server = _Server(self, self._port)
        if self._authority:
            server.socket = self._authority.server_context().wrap_socket(
                server.socket, server_side=True, do_handshake_on_connect=False
            )
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self) -> None:
        """Go down: connections are refused. Tokens can still be signed."""
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    def rotate(self, *, keep_old: bool = True) -> Key:
        """Publish a new key and sign with it from now on."""
        key = Key(self.keys[0].algorithm)
        self.keys = [key, *self.keys] if keep_old else [key]
        return key

    def jwks(self) -> Json:
        return {"keys": [*self.odd_keys, *(key.jwk for key in self.keys)]}

    def claims(self, **changes: Any) -> Json:
        """The claims of a valid access token. None leaves a claim out."""
        now = int(time.time())
        subject = changes.get("sub", "researcher")
        usual = {
            "iss": self.url,
            "sub": subject,
            "aud": "reana",
            "client_id": "reana-cli",
            "scope": "openid profile email",
            "iat": now,
            "exp": now + 3600,
            "jti": secrets.token_hex(8),
            "email": email_of(subject),
            "email_verified": True,
        }
        return without_none({**usual, **changes})

    def token(
        self,
        *,
        key: Key | None = None,
        header: Mapping[str, Any] | None = None,
        **claims: Any,
    ) -> str:
        """A new access token, valid unless the arguments spoil it."""
        return (key or self.keys[0]).sign(self.claims(**claims), header)

    def answer(self, path: str, authorization: str) -> tuple[int, bytes]:
        """The status and body for a GET request."""
        endpoint = _ENDPOINTS.get(path, "other")
        with self._lock:
            self.requests[endpoint] += 1
        status, document = self._document(endpoint, authorization)
        time.sleep(self.delays.get(endpoint, 0))
        if fault := self.faults.get(endpoint):
            return _spoilt(fault, status, document)
        if endpoint == "userinfo" and status == 200 and self.userinfo_key:
            return status, self.userinfo_key.sign(document).encode()
        return status, json.dumps(document).encode()

    def post(self, path: str, form: Form, authorization: str) -> tuple[int, bytes]:
        """The status and body for a POST request. A fault leaves it undone."""
        endpoint = _FORM_ENDPOINTS.get(path, "other")
        with self._lock:
            self.requests[endpoint] += 1
            self.grants.calls.append(Call(endpoint, form))
        time.sleep(self.delays.get(endpoint, 0))
        if endpoint == "other":
            return 404, b'{"error": "not_found"}'
        if endpoint in self.faults:
            return _spoilt(self.faults[endpoint], 200, {})
        status, document = self.grants.answer(endpoint, form, authorization)
        if rewrite := self.rewrites.get(endpoint):
            return rewrite(status, document)
        return status, json.dumps(document).encode()

    def authorize(self, query: Form) -> str | None:
        """Where a browser is sent back to; None refuses."""
        return self.grants.authorize(query)

    def logout_token(self, **changes: Any) -> str:
        """A token for OpenID back-channel logout. Name a `sid`, a `sub` or both."""
        now = int(time.time())
        usual = {
            "iss": self.url,
            "aud": "reana-cli",
            "iat": now,
            "exp": now + 120,
            "jti": secrets.token_hex(8),
            "events": {"http://schemas.openid.net/event/backchannel-logout": {}},
        }
        claims = without_none({**usual, **changes})
        return self.keys[0].sign(claims, {"typ": "logout+jwt"})

    def _document(self, endpoint: str, authorization: str) -> tuple[int, Json]:
        match endpoint:
            case "discovery":
                usual = {
                    "issuer": self.url,
                    "jwks_uri": self.jwks_url,
                    "userinfo_endpoint": self.userinfo_url,
                    "token_endpoint": self.token_url,
                    "authorization_endpoint": f"{self.url}/authorize",
                    "device_authorization_endpoint": f"{self.url}/devicecode",
                    "revocation_endpoint": f"{self.url}/revoke",
                    "introspection_endpoint": f"{self.url}/introspect",
                }
                return 200, without_none({**usual, **self.discovery})
            case "keys":
                return 200, self.jwks()
            case "userinfo":
                subject = self._user(authorization.removeprefix("Bearer "))
                if subject is None:
                    return 401, {"error": "invalid_token"}
                return 200, {"sub": subject, **self.userinfo.get(subject, {})}
        return 404, {"error": "not_found"}

    def _user(self, token: str) -> str | None:
        for key in self.keys:
            with contextlib.suppress(jwt.PyJWTError, KeyError):
                claims = jwt.decode(
                    token, key.pem, [key.algorithm], options={"verify_aud": False}
                )
                return None if claims["sub"] in self.not_users else str(claims["sub"])
        return None


class _Server(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, issuer: Issuer, port: int) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.issuer = issuer


class _Handler(BaseHTTPRequestHandler):
    server: _Server

    def handle(self) -> None:
        # Clients are expected to hang up on a fault or an untrusted certificate.
        with contextlib.suppress(OSError):
            super().handle()

    def do_GET(self) -> None:
        issuer, (path, _, query) = self.server.issuer, self.path.partition("?")
        if path != "/authorize":
            self._send(*issuer.answer(self.path, self.headers.get("Authorization", "")))
        elif location := issuer.authorize(dict(parse_qsl(query))):
            self._send(302, b"", location)
        else:
            self._send(400, b'{"error": "invalid_request"}')

    def do_POST(self) -> None:
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        fields = dict(parse_qsl(form))
        authorization = self.headers.get("Authorization", "")
        self._send(*self.server.issuer.post(self.path, fields, authorization))

    def _send(self, status: int, body: bytes, location: str = "/") -> None:
        self.send_response(status)
        if 300 <= status < 400:
            self.send_header("Location", location)
        if self.path == "/token":
            self.send_header("Access-Control-Allow-Origin", "*")
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Stay quiet; `Issuer.requests` counts what was asked."""
