"""`make demo`: the service behind real Envoy, with a test issuer and an echo."""

import contextlib
import signal
import sys
import tempfile
import time
from pathlib import Path

import requests

from devkit.echo import Echo
from devkit.envoy import Envoy
from devkit.issuer import Issuer
from devkit.process import LOOPBACK
from devkit.service import Service

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_TOKEN_SECONDS = 24 * 3600


def main() -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, _interrupt)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as parts:
        directory = Path(
            parts.enter_context(tempfile.TemporaryDirectory(prefix="reana-authz-"))
        )
        issuer = parts.enter_context(Issuer())
        echo = parts.enter_context(Echo())
        trusted = {"issuer": issuer.url, "audiences": ["reana"], "provision": True}
        service = parts.enter_context(Service(directory, {"issuers": [trusted]}))
        envoy = parts.enter_context(
            Envoy(directory, [service], server=echo.port, ui=echo.port)
        )
        print(f"\nEnvoy        {envoy.url}")
        print(f"Test issuer  {issuer.url}")
        print(f"Files        {directory} (configuration, SQLite store, logs)")

        url = f"{envoy.url}/api/workflows"
        token = issuer.token(exp=int(time.time()) + _TOKEN_SECONDS, groups=["atlas"])
        _show("A valid token is let through", url, token, 200)
        foreign = issuer.token(aud="another-service")
        _show("A token for another service is refused", url, foreign, 401)
        _suggest(envoy, service, token)
        _watch(service, envoy)
    print("\nStopped.")


def _show(title: str, url: str, token: str, expected: int) -> None:
    with requests.Session() as session:
        session.trust_env = False
        headers = {"Authorization": f"Bearer {token}"}
        reply = session.get(url, headers=headers, timeout=10)
    if reply.status_code != expected:
        sys.exit(f"Expected {expected} but got {reply.status_code}: {reply.text}")
    print(f"\n{title}: {reply.status_code} {reply.reason}")
    if not reply.ok:
        print(f"  {reply.text.strip()}")
        return
    for name, value in reply.json()["headers"]:
        if name.startswith("x-reana-user"):
            print(f"  {name}: {value}")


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

Press Ctrl-C to stop.""",
        flush=True,
    )


def _watch(service: Service, envoy: Envoy) -> None:
    while True:
        for name, part in (("reana-authz", service), ("Envoy", envoy)):
            if not part.process.running:
                sys.exit(f"{name} has exited:\n{part.log[-2000:]}")
        time.sleep(0.5)


def _interrupt(*_: object) -> None:
    # A second Ctrl-C must not cut the cleaning up short.
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


if __name__ == "__main__":
    main()
