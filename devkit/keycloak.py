"""Real Keycloak with the shipped realm, on loopback, over TLS with a private CA."""

import base64
import hashlib
import html
import json
import re
import secrets
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qs, urlencode, urljoin, urlsplit

import requests

from devkit import tools
from devkit.certificates import Authority
from devkit.process import LOOPBACK, Process, free_port
from devkit.service import environment

REALM = tools.ROOT / "deploy" / "keycloak" / "reana-realm.json"
CLIENT = "reana-cli"

_EXAMPLE_ORIGIN = "https://reana.example.org"
# A short life on few cores: no optimising compiler, no collector threads.
_JVM = "-Xms256m -Xmx768m -XX:+UseSerialGC -XX:TieredStopAtLevel=1"
_FORM = re.compile(r'<form[^>]* action="([^"]*)"')
_HIDDEN = re.compile(r'<input type="hidden" name="([^"]*)" value="([^"]*)"')


def _realm() -> dict[str, Any]:
    """The shipped realm, less the one example address that Keycloak would call."""
    realm: dict[str, Any] = json.loads(REALM.read_text())
    del _public_client(realm)["attributes"]["backchannel.logout.url"]
    return realm


def _public_client(realm: dict[str, Any]) -> dict[str, Any]:
    clients: list[dict[str, Any]] = realm["clients"]
    return next(client for client in clients if client["clientId"] == CLIENT)


@dataclass
class User:
    id: str
    username: str
    email: str
    password: str


class Keycloak:
    """`url` is the realm's issuer, and `ca_file` what a client must trust."""

    process: Process

    def __init__(self, directory: Path) -> None:
        self.port = free_port()
        self.origin = f"https://{LOOPBACK}:{self.port}"
        self.url = f"{self.origin}/realms/reana"
        self.ca_file = directory / "ca.pem"
        self._directory = directory
        self._admin_token = ""

    def __enter__(self) -> Self:
        self.process = self._start()
        self.process.wait_for(self._set_up, "Keycloak to start", timeout=240)
        return self

    def __exit__(self, *_: object) -> None:
        self.process.stop()

    def session(self) -> requests.Session:
        """An HTTP client that trusts this Keycloak, with no cookies yet."""
        session = requests.Session()
        session.trust_env = False
        session.verify = str(self.ca_file)
        return session

    def admin(self, method: str, path: str, body: object = None) -> Any:
        """Call the realm's admin API. Returns the JSON, or the ID of what was made."""
        return self._admin(method, f"/reana{path}", body)

    def add_user(
        self, groups: Sequence[str] = ("reana-users",), **attributes: object
    ) -> User:
        """A new user. The default group gives the role `reana:user`."""
        name = f"researcher-{secrets.token_hex(4)}"
        email, password = f"{name}@example.org", secrets.token_hex(12)
        user = {
            "username": name,
            "email": email,
            "emailVerified": True,
            "firstName": "Test",
            "lastName": "Researcher",
            "enabled": True,
            "groups": list(groups),
            "credentials": [{"type": "password", "value": password}],
            **attributes,
        }
        return User(self.admin("POST", "/users", user), name, email, password)

    def client(self, client_id: str = CLIENT) -> dict[str, Any]:
        found: list[dict[str, Any]] = self.admin(
            "GET", f"/clients?clientId={client_id}"
        )
        return found[0]

    def add_client(self, **changes: object) -> str:
        """A copy of the shipped public client, with changes. Returns its client ID."""
        shipped = _public_client(_realm())
        name = f"client-{secrets.token_hex(4)}"
        self.admin("POST", "/clients", {**shipped, "clientId": name, **changes})
        return name

    def add_web_client(self, origin: str, lifetime: int, **changes: object) -> str:
        """The shipped client for a REANA at `origin`, with tokens of `lifetime` s."""
        moved = REALM.read_text().replace(_EXAMPLE_ORIGIN, origin)
        client = _public_client(json.loads(moved))
        client["attributes"]["access.token.lifespan"] = str(lifetime)
        del client["clientId"]
        return self.add_client(**{**client, **changes})

    def allow_page(self, origin: str) -> None:
        """Let the account page at this origin log users in, as an operator would."""
        client = self.client()
        client["redirectUris"].append(f"{origin}/api/authz/")
        client["webOrigins"].append(origin)
        self.admin("PUT", f"/clients/{client['id']}", client)

    def approve(self, link: str, user: User) -> str:
        """Follow a login link as the user, and consent if asked.

        Returns the address that Keycloak sends the browser on to, without
        going there, or else that of its own last page.
        """
        with self.session() as browser:
            page = browser.get(link, allow_redirects=False, timeout=60)
            for _ in range(10):
                page.raise_for_status()
                if page.is_redirect:
                    link = urljoin(page.url, page.headers["Location"])
                    if not link.startswith(f"{self.origin}/"):
                        return link
                    page = browser.get(link, allow_redirects=False, timeout=60)
                elif form := _FORM.search(page.text):
                    fields = dict(_HIDDEN.findall(page.text))
                    if 'name="password"' in page.text:
                        fields |= {"username": user.username, "password": user.password}
                    link = urljoin(page.url, html.unescape(form[1]))
                    page = browser.post(link, fields, allow_redirects=False, timeout=60)
                else:
                    return page.url
        raise RuntimeError(f"the login did not end:\n{page.text}")

    def log_in(self, user: User, client_id: str = CLIENT) -> dict[str, Any]:
        """The token endpoint's answer at the end of a code flow with PKCE."""
        verifier = secrets.token_urlsafe(48)
        digest = hashlib.sha256(verifier.encode()).digest()
        client = {"client_id": client_id, "redirect_uri": f"http://{LOOPBACK}/callback"}
        query = {
            **client,
            "response_type": "code",
            "scope": "openid profile email",
            "code_challenge": base64.urlsafe_b64encode(digest).decode().rstrip("="),
            "code_challenge_method": "S256",
        }
        callback = self.approve(f"{self.endpoint('auth')}?{urlencode(query)}", user)
        (code,) = parse_qs(urlsplit(callback).query)["code"]
        answer = self.grant(
            "authorization_code", code=code, code_verifier=verifier, **client
        )
        answer.raise_for_status()
        return dict(answer.json())

    def grant(self, grant_type: str, **form: str) -> requests.Response:
        with self.session() as session:
            form["grant_type"] = grant_type
            return session.post(self.endpoint("token"), form, timeout=60)

    def endpoint(self, name: str) -> str:
        return f"{self.url}/protocol/openid-connect/{name}"

    def _start(self) -> Process:
        home, directory = tools.keycloak(), self._directory
        authority = Authority()
        authority.write(self.ca_file)
        certificate, key = authority.issue()
        (directory / "server.pem").write_bytes(certificate)
        (directory / "server.key").write_bytes(key)
        database = shutil.copytree(home / "data" / "h2", directory / "h2")
        settings = {
            "JAVA_OPTS": _JVM,
            "KC_DB_URL": f"jdbc:h2:file:{database}/keycloakdb;NON_KEYWORDS=VALUE",
            "KC_CACHE": "local",
            "KC_HOSTNAME": self.origin,
            "KC_HTTP_HOST": LOOPBACK,
            "KC_HTTPS_PORT": str(self.port),
            "KC_HTTPS_CERTIFICATE_FILE": str(directory / "server.pem"),
            "KC_HTTPS_CERTIFICATE_KEY_FILE": str(directory / "server.key"),
        }
        return Process(
            [home / "bin" / "kc.sh", "start", "--optimized"],
            directory / "keycloak.log",
            env=environment(settings),
        )

    def _set_up(self) -> bool:
        """Import the realm, once Keycloak answers."""
        try:
            self._log_in_as_admin()
        except (requests.ConnectionError, requests.HTTPError):
            return False
        self._admin("POST", "", _realm())
        self._log_in_as_admin()  # For the roles that came with the new realm.
        return True

    def _log_in_as_admin(self) -> None:
        """As the administrator whom scripts/install-tools put in the database."""
        form = {
            "grant_type": "password",
            "client_id": "admin-cli",
            "username": "admin",
            "password": "admin",
        }
        url = f"{self.origin}/realms/master/protocol/openid-connect/token"
        with self.session() as session:
            answer = session.post(url, form, timeout=60)
        answer.raise_for_status()
        self._admin_token = answer.json()["access_token"]

    def _admin(self, method: str, path: str, body: object) -> Any:
        def send() -> requests.Response:
            with self.session() as session:
                return session.request(
                    method,
                    f"{self.origin}/admin/realms{path}",
                    json=body,
                    headers={"Authorization": f"Bearer {self._admin_token}"},
                    timeout=120,
                )

        answer = send()
        if answer.status_code == 401:  # The token lasts a minute.
            self._log_in_as_admin()
            answer = send()
        if not answer.ok:
            raise RuntimeError(f"{method} {path}: {answer.status_code} {answer.text}")
        if answer.content:
            return answer.json()
        return answer.headers.get("Location", "").rpartition("/")[2]
