"""The npm `oidc-provider` of tests/oidc, and a client that logs in to it."""

import hashlib
import secrets
from urllib.parse import parse_qs, urljoin, urlsplit

import requests

from devkit import tools
from devkit.process import LOOPBACK, Process, free_port, listening
from devkit.signing import base64url

CLIENT = "reana-cli"
INTROSPECTOR = {"client_id": "reana-authz", "client_secret": "introspection-secret"}
#: Nothing listens there: the code is read from the redirect.
CALLBACK = f"http://{LOOPBACK}/callback"


class Provider:
    def __init__(self, directory):
        self._log_file = directory / "oidc-provider.log"
        self._port = free_port()
        self.url = f"http://{LOOPBACK}:{self._port}"

    def __enter__(self):
        script = tools.ROOT / "tests" / "oidc" / "server.js"
        self._process = Process(
            ["node", script, str(self._port)], self._log_file, cwd=tools.oidc()
        )
        self._process.wait_for(lambda: listening(self._port), "oidc-provider")
        return self

    def __exit__(self, *_):
        self._process.stop()

    def log_in(self, account, audience="reana", algorithm="RS256"):
        """Go through the code flow with PKCE, and return the token response."""
        verifier = secrets.token_urlsafe(32)
        query = {
            "client_id": CLIENT,
            "redirect_uri": CALLBACK,
            "response_type": "code",
            "scope": "openid email offline_access workflows",
            "prompt": "consent",
            "nonce": secrets.token_urlsafe(),
            "resource": f"urn:{audience}:{algorithm}",
            "code_challenge": base64url(hashlib.sha256(verifier.encode()).digest()),
            "code_challenge_method": "S256",
        }
        with _session() as browser:

            def redirect(method, url, **options):
                reply = browser.request(
                    method, url, allow_redirects=False, timeout=10, **options
                )
                assert reply.is_redirect, reply.text
                return urljoin(url, reply.headers["Location"])

            page = redirect("GET", f"{self.url}/auth", params=query)
            for prompt in ("login", "consent"):
                assert page.startswith(self.url), page
                form = {"prompt": prompt, "login": account, "password": "any"}
                page = redirect("GET", redirect("POST", page, data=form))
        (code,) = parse_qs(urlsplit(page).query)["code"]
        return self.grant(
            "authorization_code",
            client_id=CLIENT,
            code=code,
            code_verifier=verifier,
            redirect_uri=CALLBACK,
        )

    def grant(self, grant_type, auth=None, **form):
        return self._post("token", {"grant_type": grant_type, **form}, auth).json()

    def revoke(self, token):
        self._post("token/revocation", {"client_id": CLIENT, "token": token})

    def _post(self, path, form, auth=None):
        with _session() as client:
            reply = client.post(f"{self.url}/{path}", data=form, auth=auth, timeout=10)
        assert reply.ok, reply.text
        return reply


def _session():
    session = requests.Session()
    session.trust_env = False
    return session
