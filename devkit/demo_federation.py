"""`make demo-federation`: two instances, two providers and one researcher."""

import contextlib
import time

from devkit.echo import Echo
from devkit.envoy import Envoy
from devkit.instance import Instance
from devkit.issuer import Issuer
from devkit.process import LOOPBACK, wait_until
from devkit.service import Service
from devkit.showing import TOKEN_SECONDS, ask, show, until_interrupted, watch

_PATH = "/api/workflows"


def main() -> None:
    with until_interrupted() as (parts, directory):
        r1, r2 = (
            Instance(name, directory, parts.enter_context(Issuer()))
            for name in ("r1", "r2")
        )
        print()
        first, second = _start(parts, r1, r2), _start(parts, r2, r1)
        print(f"Files  {directory} (configurations, keys, SQLite stores, logs)")

        at_r1, at_r2 = _log_in(r1), _log_in(r2)
        _visit(r1, at_r1, r2, at_r2)
        _visit(r2, at_r2, r1, at_r1)

        peer_token = _exchange(r1, at_r1, r2)
        show("r2 refuses a token of r1's provider", r2.url + _PATH, at_r1, 401)
        show("r1 refuses the token it made for r2", r1.url + _PATH, peer_token, 401)
        show("r2 does not pass it on", r2.gateway_url + _PATH, peer_token, 403)
        _suggest(r1, r2, first[0], at_r1)
        watch(*(part.process for part in (*first, *second)))


def _start(
    parts: contextlib.ExitStack, own: Instance, peer: Instance
) -> tuple[Service, Envoy]:
    echo = parts.enter_context(Echo(own.name))
    config = own.config(peer.as_peer(share={"groups": ["escape"]}))
    service = parts.enter_context(Service(own.directory, config))
    envoy = Envoy(
        own.directory,
        [service],
        server=echo.port,
        ui=echo.port,
        edit=own.envoy_edit([peer.gateway()]),
        port=own.port,
    )
    print(
        f"{own.name}     {own.url}, provider {own.provider.url},"
        f" gateway to {peer.name} {own.gateway_url}"
    )
    return service, parts.enter_context(envoy)


def _log_in(instance: Instance) -> str:
    """The token of a researcher who has an account at this instance."""
    token = instance.provider.token(
        sub=f"researcher-at-{instance.name}",
        exp=int(time.time()) + TOKEN_SECONDS,
        groups=["escape", "not-shared"],
    )
    ask(instance.url + _PATH, token).raise_for_status()
    return token


def _exchange(home: Instance, token: str, peer: Instance) -> str:
    answer = ask(f"{home.issuer}/token", data=peer.exchange_form(token))
    answer.raise_for_status()
    return str(answer.json()["access_token"])


def _visit(home: Instance, token: str, peer: Instance, proof: str) -> None:
    url, way = home.gateway_url + _PATH, f"From {home.name} to {peer.name}"
    wait_until(lambda: ask(url, token).status_code != 503, "the peer to find our keys")
    show(f"{way}, before linking", url, token, 403)
    show(
        f"The researcher proves their account at {peer.name}",
        f"{peer.issuer}/link",
        _exchange(home, token, peer),
        200,
        json={"account_token": proof},
    )
    show(f"{way}, after linking", url, token, 200)


def _suggest(r1: Instance, r2: Instance, service: Service, token: str) -> None:
    form = " ".join(f"-d {k}={v}" for k, v in r2.exchange_form("$TOKEN").items())
    metrics = f"http://{LOOPBACK}:{service.admin_port}/metrics"
    print(
        f"""
Try these in another terminal: the gateway, r2 without it, and a token exchange.

  TOKEN={token}
  curl -s -H "Authorization: Bearer $TOKEN" {r1.gateway_url}{_PATH}
  curl -s -H "Authorization: Bearer $TOKEN" {r2.url}{_PATH}
  curl -s {r1.issuer}/token {form}
  curl -s {metrics} | grep peer_

Press Ctrl-C to stop.""",
        flush=True,
    )


if __name__ == "__main__":
    main()
