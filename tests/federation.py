"""Whole stacks that are each other's peers, and a researcher who uses two."""

import json
import uuid
from urllib.parse import urlencode

import jwt

from devkit.instance import Instance
from devkit.issuer import Issuer, email_of
from devkit.process import wait_until
from support import PROTECTED, Stack

ADMIN = "00000000-0000-0000-0000-000000000000"
ALLOWED = (200, None)
INVALID = (401, "invalid_token")
UNKNOWN = (403, "unknown_user")
NOT_FOR_PEERS = (403, "peer_not_allowed")
NOT_GRANTED = (403, "access_not_granted")


def claims_of(token):
    return jwt.decode(token, options={"verify_signature": False})


def link(stack, token, proof, **headers):
    return stack.request(
        "POST",
        "/api/authz/link",
        token=token,
        headers={"Content-Type": "application/json", **headers},
        body=json.dumps({"account_token": proof}).encode(),
    )


def eventually(answer, ask):
    wait_until(lambda: ask().refusal == answer, f"the answer {answer}", 10)


class Member(Instance):
    """An instance with a provider of its own. `enter` keeps its parts running."""

    def __init__(self, name, directory, enter):
        super().__init__(name, directory, enter(Issuer(["ES256"])))
        self._enter = enter

    def start(self, config, *gateways, edit=lambda _: None, **options):
        def edits(envoy):
            self.envoy_edit(gateways)(envoy)
            edit(envoy)

        self.stack = self._enter(
            Stack(self.directory, config, edit=edits, port=self.port, **options)
        )
        self.service = self.stack.service

    def token(self, subject, **claims):
        return self.provider.token(sub=subject, **{"groups": ["escape"], **claims})

    def through(self, peer, token, path=PROTECTED, method="GET", headers=(), **options):
        """A request to this instance's gateway to `peer`."""
        headers = {"Host": f"{peer.name}.localhost", **dict(headers)}
        return self.stack.request(method, path, token=token, headers=headers, **options)

    def post_token(self, form):
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        body = urlencode(form, doseq=True).encode()
        return self.stack.request(
            "POST", "/api/authz/token", headers=headers, body=body
        )

    def exchange(self, peer, token, **changes):
        """An empty list leaves a parameter out, and a longer one repeats it."""
        return self.post_token({**peer.exchange_form(token), **changes})

    def peer_token(self, peer, token, **changes):
        reply = self.exchange(peer, token, **changes)
        assert reply.status == 200, reply.body
        return reply.json()["access_token"]

    def wait_to_be_known_at(self, peer):
        token = self.peer_token(peer, self.token("first-caller"))
        wait_until(
            lambda: peer.stack.get(token=token).status != 503,
            f"{peer.name} to have the keys of {self.name}",
        )

    def resign(self, token, header=(), **changes):
        """A changed peer token, as whoever holds this instance's key can make."""
        return jwt.encode(
            {**claims_of(token), **changes},
            self.key_file.read_text(),
            "ES256",
            {**jwt.get_unverified_header(token), **dict(header)},
        )


class Researcher:
    """Has an account at `home` and one at `away`, under different subjects."""

    def __init__(self, home, away):
        self.home, self.away = home, away
        self.subject, self.away_subject = (
            f"at-{each.name}-{uuid.uuid4().hex[:12]}" for each in (home, away)
        )
        self.email, self.away_email = map(email_of, (self.subject, self.away_subject))
        self.token = home.token(self.subject)
        self.away_token = away.token(self.away_subject)
        self.home_id = home.stack.get(token=self.token).user_id
        self.away_id = away.stack.get(token=self.away_token).user_id

    def peer_token(self):
        return self.home.peer_token(self.away, self.token)

    def link(self):
        reply = link(self.away.stack, self.peer_token(), self.away_token)
        assert reply.status == 200, reply.body
        return self

    def visit(self, *arguments, **options):
        return self.home.through(self.away, self.token, *arguments, **options)
