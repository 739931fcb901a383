"""Replicas with `[web_login]`, an issuer of their own, and checks on every replica."""

import contextlib
import time
import uuid
from urllib.parse import urlencode

from databases import on
from devkit.issuer import Issuer
from support import PROTECTED, trusting
from web_login import LOGIN_COOKIE, ScriptedBrowser, origin, web_stack

#: The promise, in seconds, for every way of ending a login.
ENDS_WITHIN = 2


class WebSite:
    """Two replicas on PostgreSQL, or one on SQLite."""

    def __init__(self, store, directory, *, entry=None, **sections):
        self.store = store
        self.issuer = Issuer(["ES256"])
        self.table = "reana_authz.web_logins" if store.version else "web_logins"
        entry = trusting(self.issuer, cli_client_id="reana-cli", **(entry or {}))
        config = on(store, entry, **sections)
        self.stack = web_stack(directory, config, replicas=2 if store.version else 1)

    def __enter__(self):
        with contextlib.ExitStack() as parts:
            parts.enter_context(self.issuer)
            parts.enter_context(self.stack)
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *_):
        self._parts.close()

    def browser(self, **options):
        return ScriptedBrowser(self.stack.envoy.port, **options)

    def signed_in(self, sub=None, *, user_agent="Scripted/1.0", **claims):
        """A browser whose login every replica has used."""
        browser = self.browser(user_agent=user_agent)
        page = browser.sign_in(self.issuer, sub=sub or uuid.uuid4().hex, **claims)
        assert LOGIN_COOKIE in browser.cookies, page.text
        assert self.statuses(browser) == {200}
        return browser

    def ask(self, replica, browser):
        """Ask one replica who the browser is."""
        url = f"{origin(replica.api_port)}/api/authz/whoami"
        return browser.get(url, headers={"Cookie": browser.cookie_header})

    def statuses(self, browser):
        """What Envoy and each replica make of the browser's cookies."""
        replies = [self.ask(replica, browser) for replica in self.stack.replicas]
        cookie = {"Cookie": browser.cookie_header}
        replies += [self.stack.get(PROTECTED, headers=cookie) for _ in replies]
        return {reply.status for reply in replies}

    def assert_ends(self, browser, statuses=frozenset({401})):
        """Only a request that began too late fails it, so a slow machine does not."""
        deadline = time.monotonic() + ENDS_WITHIN
        while True:
            late = time.monotonic() > deadline
            found = self.statuses(browser)
            if found <= statuses:
                return
            assert not late, f"still {found}"
            time.sleep(0.05)

    def copy(self, browser):
        """Another browser with the same cookies, as a thief would have."""
        other = self.browser()
        other.cookies = dict(browser.cookies)
        return other

    def rows(self):
        return self.store.sql(f"SELECT * FROM {self.table} ORDER BY 1")

    def log_out(self, logout_token):
        """Do what the provider does for back-channel logout."""
        return self.stack.request(
            "POST",
            "/api/authz/backchannel-logout",
            headers={"Content-Type": "application/x-www-form-urlencoded"},
            body=urlencode({"logout_token": logout_token}).encode(),
        )
