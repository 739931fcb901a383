"""`make demo`: the service behind real Envoy, with a test issuer and an echo."""

import time

from devkit.echo import Echo
from devkit.envoy import Envoy
from devkit.issuer import Issuer
from devkit.process import LOOPBACK
from devkit.service import Service
from devkit.showing import TOKEN_SECONDS, show, until_interrupted, watch


def main() -> None:
    with until_interrupted() as (parts, directory):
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
        token = issuer.token(exp=int(time.time()) + TOKEN_SECONDS, groups=["atlas"])
        show("A valid token is let through", url, token, 200)
        foreign = issuer.token(aud="another-service")
        show("A token for another service is refused", url, foreign, 401)
        _suggest(envoy, service, token)
        watch(service.process, envoy.process)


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


if __name__ == "__main__":
    main()
