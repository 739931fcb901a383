"""The shipped hook in real OAuthenticator, before a provider that can be made to fail.

tests/hub.py runs it with the hub's Python, which has no pytest.
"""

import asyncio
import copy
import json
from pathlib import Path
from unittest import mock

from oauthenticator.generic import GenericOAuthenticator
from tornado import testing, web
from traitlets.config import PyFileConfigLoader

CONFIG = Path(__file__).parent.parent / "deploy" / "jupyterhub" / "reana_config.py"


class User:
    name = "researcher"

    def __init__(self):
        tokens = {"access_token": "first", "refresh_token": "refresh"}
        self.state = {**tokens, "token_response": {**tokens, "token_type": "Bearer"}}

    async def get_auth_state(self):
        return copy.deepcopy(self.state)

    async def save_auth_state(self, state):
        self.state = copy.deepcopy(state)


class Provider(web.RequestHandler):
    """Its tokens are opaque, and it keeps the refresh token."""

    def initialize(self, test):
        self.test = test

    def get(self):
        self.write({"username": User.name})

    def post(self):
        self.test.audiences.append(self.get_argument("audience"))
        self.set_status(self.test.status)
        tokens = {"access_token": "second", "token_type": "Bearer", "expires_in": 600}
        self.write(json.dumps(tokens if self.test.status == 200 else {}))


class Renewal(testing.AsyncHTTPTestCase):
    def get_app(self):
        return web.Application([("/", Provider, {"test": self})])

    def setUp(self):
        super().setUp()
        self.status, self.audiences, self.user = 200, [], User()
        self.authenticator = GenericOAuthenticator(
            config=PyFileConfigLoader(CONFIG.name, str(CONFIG.parent)).load_config(),
            token_url=self.get_url("/"),
            userdata_url=self.get_url("/"),
        )

    def refresh(self, at, requests=1):
        """What the hub does for requests at that second. Returns the first's result."""

        async def one():
            result = await self.authenticator.refresh_user(self.user)
            if isinstance(result, dict):
                await self.user.save_auth_state(result["auth_state"])
            return result

        with mock.patch("time.time", return_value=at):
            together = asyncio.gather(*(one() for _ in range(requests)))
            return self.io_loop.asyncio_loop.run_until_complete(together)[0]

    def test_login_asks_for_the_audience(self):
        assert self.authenticator.extra_authorize_params == {"audience": "reana"}
        assert self.authenticator.token_params == {"audience": "reana"}

    def test_racing_requests_renew_once_and_for_the_audience(self):
        self.refresh(1000, requests=5)

        assert self.audiences == ["reana"]
        assert self.user.state["access_token"] == "second"
        assert self.user.state["refresh_token"] == "refresh"

    def test_token_is_renewed_halfway(self):
        for second, renewals in ((1000, 1), (1299, 1), (1301, 2)):
            assert self.refresh(second)
            assert len(self.audiences) == renewals

    def test_outage_keeps_the_login_and_is_tried_again_later(self):
        self.status = 503
        assert self.refresh(1000, requests=5) is True
        self.status = 200

        for second, token in ((1029, "first"), (1031, "second")):
            assert self.refresh(second)
            assert self.user.state["access_token"] == token
        assert len(self.audiences) == 2

    def test_refused_refresh_token_needs_a_new_login(self):
        for self.status in (400, 401):
            assert self.refresh(1000) is False
