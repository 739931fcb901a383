"""Mocks of the user listings of INDIGO IAM (SCIM) and Keycloak (admin API)."""

import contextlib
import json
import threading
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import parse_qsl, urlsplit

from devkit.issuer import Issuer
from devkit.process import LOOPBACK
from devkit.signing import Json

#: A status, and a body: bytes are sent as they are, anything else as JSON.
Answer = tuple[int, Any]

_KEYCLOAK_USERS = "/admin/realms/science/users"


def scim_user(subject: str, *emails: str, active: bool = True) -> Json:
    return {
        "schemas": [
            "urn:ietf:params:scim:schemas:core:2.0:User",
            "urn:indigo-dc:scim:schemas:IndigoUser",
        ],
        "id": subject,
        "userName": f"name-of-{subject}",
        "active": active,
        "emails": [{"type": "work", "value": email} for email in emails],
        "urn:indigo-dc:scim:schemas:IndigoUser": {"oidcIds": [], "labels": []},
    }


class Directory:
    """Lists `users` to the clients that got a token from `issuer`.

    Like INDIGO IAM, it cuts a page to `page_size` without saying so.
    """

    def __init__(self, issuer: Issuer) -> None:
        self.users: list[Json] = []
        self.page_size = 100
        #: Given a page's offset and the right answer, returns the one to send.
        self.spoil: Callable[[int, Answer], Answer] = lambda _, answer: answer
        self.requests = 0
        self._issuer = issuer

    def __enter__(self) -> Self:
        self._server = _Server(self)
        serve = self._server.serve_forever
        threading.Thread(target=serve, args=(0.02,), daemon=True).start()
        self.url = f"http://{LOOPBACK}:{self._server.server_port}"
        self.scim_url = f"{self.url}/scim"
        self.keycloak_url = f"{self.url}{_KEYCLOAK_USERS.removesuffix('/users')}"
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def answer(self, path: str, query: Mapping[str, str], token: str) -> Answer:
        self.requests += 1
        scope = self._issuer.granted.get(token)
        if scope is None:
            return 401, {"error": "invalid_token"}
        if path == "/scim/Users":
            if "scim:read" not in scope.split():
                return 403, {"error": "insufficient_scope"}
            first = max(int(query.get("startIndex", 1)), 1) - 1
            page = self._page(first, query.get("count"))
            listing = {
                "schemas": ["urn:ietf:params:scim:api:messages:2.0:ListResponse"],
                "totalResults": len(self.users),
                "itemsPerPage": len(page),
                "startIndex": first + 1,
                "Resources": page,
            }
            return self.spoil(first, (200, listing))
        if path == _KEYCLOAK_USERS:
            first = int(query.get("first", 0))
            return self.spoil(first, (200, self._page(first, query.get("max"))))
        if path == f"{_KEYCLOAK_USERS}/count":
            return 200, len(self.users)
        return 404, {"error": "not_found"}

    def _page(self, first: int, size: str | None) -> list[Json]:
        return self.users[first : first + min(int(size or 100), self.page_size)]


class _Server(ThreadingHTTPServer):
    def __init__(self, directory: Directory) -> None:
        super().__init__((LOOPBACK, 0), _Handler)
        self.directory = directory


class _Handler(BaseHTTPRequestHandler):
    server: _Server

    def do_GET(self) -> None:
        target = urlsplit(self.path)
        token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        status, document = self.server.directory.answer(
            target.path, dict(parse_qsl(target.query)), token
        )
        accepted = ",".join(self.headers.get_all("Accept", ["*/*"]))
        if target.path.startswith(_KEYCLOAK_USERS) and not (
            "application/json" in accepted or "*/*" in accepted
        ):
            status, document = 406, {"error": "HTTP 406 Not Acceptable"}
        body = document if type(document) is bytes else json.dumps(document).encode()
        kind = "scim+json;charset=UTF-8" if target.path.startswith("/scim") else "json"
        # The client is expected to hang up on a fault.
        with contextlib.suppress(OSError):
            self.send_response(status)
            self.send_header("Content-Type", f"application/{kind}")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Stay quiet; `Directory.requests` counts what was asked."""
