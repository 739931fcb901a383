"""`make demo`: the service behind real Envoy, a test issuer, an echo and a page."""

import secrets
import time

from devkit.echo import Echo
from devkit.envoy import Envoy
from devkit.issuer import Issuer
from devkit.process import LOOPBACK, free_port
from devkit.service import Service
from devkit.showing import TOKEN_SECONDS, show, until_interrupted, watch
from devkit.ui import stand_in


def main() -> None:
    with until_interrupted() as (parts, directory):
        issuer = parts.enter_context(Issuer())
        issuer.grants.user = {"name": "Demo Researcher", "groups": ["atlas"]}
        issuer.grants.lifetime = 60  # Short enough to watch a renewal.
        echo, ui = parts.enter_context(Echo()), parts.enter_context(Echo("ui"))
        stand_in(echo, ui, title="Test Issuer", polling_secs=5)
        port = free_port()
        service = parts.enter_context(Service(directory, _config(issuer, port)))
        envoy = parts.enter_context(
            Envoy(directory, [service], server=echo.port, ui=ui.port, port=port)
        )
        print(f"\nEnvoy        {envoy.url}")
        print(f"Test issuer  {issuer.url}")
        print(f"Files        {directory} (configuration, SQLite store, logs)")

        url = f"{envoy.url}/api/workflows"
        token = issuer.token(exp=int(time.time()) + TOKEN_SECONDS, groups=["atlas"])
        show("A valid token is let through", url, token, 200)
        foreign = issuer.token(aud="another-service")
        show("A token for another service is refused", url, foreign, 401)
        _suggest(envoy, service, token)
        watch(service.process, envoy.process)


def _config(issuer: Issuer, port: int) -> dict[str, object]:
    trusted = {
        "name": "test-issuer",
        "issuer": issuer.url,
        "audiences": ["reana"],
        "provision": True,
        "cli_client_id": "reana-cli",
    }
    web_login = {"url": f"http://{LOOPBACK}:{port}", "key": secrets.token_urlsafe(32)}
    return {"issuers": [trusted], "web_login": web_login}


def _suggest(envoy: Envoy, service: Service, token: str) -> None:
    metrics = f"http://{LOOPBACK}:{service.admin_port}/metrics"
    print(
        f"""
Try these in another terminal. The upstream answers with what it received.

  TOKEN={token}
  curl -s -H "Authorization: Bearer $TOKEN" {envoy.url}/api/workflows
  curl -s "{envoy.url}/api/workflows?access_token=$TOKEN"
  curl -s -i {envoy.url}/api/workflows
  curl -s -H "x-reana-user-id: forged" {envoy.url}/api/ping
  curl -s {metrics} | grep decisions_total

Or sign in with a browser. The test issuer asks for no password.

  {envoy.url}/             a stand-in for REANA's web interface
  {envoy.url}/api/authz/   the account page

Press Ctrl-C to stop.""",
        flush=True,
    )


if __name__ == "__main__":
    main()
