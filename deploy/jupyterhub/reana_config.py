"""Lets each user's Jupyter server get a token for REANA from the hub.

Load it at the end of jupyterhub_config.py; see docs/jupyterhub.md.
"""

import asyncio
import time
from collections import defaultdict

from tornado.httpclient import HTTPClientError

REANA_URL = "https://reana.example.org"
AUDIENCE = "reana"

c = get_config()  # noqa: F821

c.Spawner.environment.update(
    {"REANA_SERVER_URL": REANA_URL, "REANA_AUTHZ_FROM": "jupyterhub"}
)

# A server's token has only the scopes that its owner has too.
c.Authenticator.enable_auth_state = True
c.JupyterHub.load_roles.extend(
    [
        {"name": "user", "scopes": ["self", "admin:auth_state!user"]},
        {
            "name": "server",
            "scopes": [
                "users:activity!user",
                "access:servers!server",
                "admin:auth_state!user",
            ],
        },
    ]
)

c.OAuthenticator.extra_authorize_params.update({"audience": AUDIENCE})
c.OAuthenticator.token_params.update({"audience": AUDIENCE})

# A refresh token may work only once, and the hub serves requests side by side.
renewing = defaultdict(asyncio.Lock)


async def renew_in_time(authenticator, user, auth_state):
    """Renew halfway through a token's life, and ask for the audience again.

    OAuthenticator itself waits until the token is refused, and names no audience.
    """
    async with renewing[user.name]:
        stored = await user.get_auth_state()
        if not stored or not stored.get("refresh_token"):
            return None
        # The token of a new login has no such mark, and is renewed at once.
        if time.time() < stored["token_response"].get("renew_at", 0):
            return True
        form = authenticator.build_refresh_token_request_params(stored["refresh_token"])
        try:
            tokens = await authenticator.get_token_info(
                None, {**form, "audience": AUDIENCE}
            )
        except (HTTPClientError, OSError) as error:
            authenticator.log.warning("Cannot renew %s's token: %s", user.name, error)
            if getattr(error, "code", None) in (400, 401):
                return False
            # An outage of the provider is no reason to log anybody out.
            stored["token_response"]["renew_at"] = time.time() + 30
            await user.save_auth_state(stored)
            return True
        tokens["renew_at"] = time.time() + int(tokens.get("expires_in", 300)) / 2
        tokens["refresh_token"] = tokens.get("refresh_token") or stored["refresh_token"]
        auth_state.update(
            stored,
            access_token=tokens["access_token"],
            refresh_token=tokens["refresh_token"],
            token_response=tokens,
        )
        await user.save_auth_state(auth_state)
        # OAuthenticator goes on to update the user's groups, with the new token.
        return None


c.OAuthenticator.refresh_user_hook = renew_in_time
# The hook calls the provider only when a token is due, so it can run often.
c.Authenticator.auth_refresh_age = 5
