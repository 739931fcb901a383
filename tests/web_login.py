"""A scripted browser for `[web_login]`: cookies, redirects, links and forms."""

import contextlib
import http.client
from dataclasses import dataclass
from html.parser import HTMLParser
from http.cookies import SimpleCookie
from urllib.parse import urlencode, urljoin, urlsplit

from devkit.process import LOOPBACK, free_port
from support import PROTECTED, Reply, Stack

LOGIN_COOKIE = "reana-login"
SIGN_IN_COOKIE = "reana-signin"
#: Where the button of REANA's UI leads.
BUTTON = "/api/oauth/login/keycloak"
KEY = "a key for the tests' logins, and for nothing else"


def origin(port):
    return f"http://{LOOPBACK}:{port}"


def web_login(port, **settings):
    """A `[web_login]` section for a proxy on this port."""
    return {"url": origin(port), "key": KEY, **settings}


def web_stack(directory, config, **options):
    """A `Stack` with `[web_login]`, to which `config` may add settings."""
    port = free_port()
    section = web_login(port, **config.get("web_login", {}))
    return Stack(directory, {**config, "web_login": section}, port=port, **options)


@dataclass
class Page(Reply):
    """A reply, and the address that gave it."""

    url: str

    @property
    def location(self):
        return self.headers["Location"]

    @property
    def text(self):
        return " ".join("".join(_Html(self.body).text).split())

    @property
    def links(self):
        """Each link's address, by its text."""
        links = _Html(self.body).links
        return {text.strip(): urljoin(self.url, href) for href, text in links}

    def form(self, action):
        """The address and the fields of the form that sends this `action`."""
        for address, fields in _Html(self.body).forms:
            if ("action", action) in fields:
                return urljoin(self.url, address), {**dict(fields), "action": action}
        raise AssertionError(f"no form for {action} in {self.body!r}")


class ScriptedBrowser:
    """Keeps the cookies of the proxy on `port`, and sends them nowhere else."""

    def __init__(self, port, user_agent="Scripted/1.0"):
        self.origin = origin(port)
        self.user_agent = user_agent
        self.cookies = {}
        #: Every page so far, oldest first.
        self.history = []

    @property
    def cookie_header(self):
        return "; ".join(f"{name}={value}" for name, value in self.cookies.items())

    def sign_in(self, issuer, start=BUTTON, **claims):
        """Press the button as the user with these claims. Returns the last page."""
        issuer.grants.user = claims
        return self.visit(start)

    def visit(self, url, *, until=None):
        """Navigate and follow redirects, but none to an address with `until` in it."""
        headers = {"Accept": "text/html"}
        return self.follow(self.get(url, headers=headers), until=until)

    def follow(self, page, *, until=None):
        for _ in range(10):
            if page.status not in (302, 303) or (until and until in page.location):
                return page
            url = urljoin(page.url, page.location)
            page = self.get(url, headers={"Accept": "text/html"})
        raise AssertionError(f"endless redirects, by way of {page.url}")

    def submit(self, page, action, *, headers=None, **fields):
        address, given = page.form(action)
        headers = {
            "Content-Type": "application/x-www-form-urlencoded",
            **(headers or {}),
        }
        body = urlencode({**given, **fields}).encode()
        return self.follow(self.request("POST", address, headers=headers, body=body))

    def sign_out(self):
        """Do what the UI's menu does."""
        page = self.request("POST", "/api/logout")
        return self.request("POST", page.location) if page.status == 307 else page

    def get(self, url=PROTECTED, **options):
        return self.request("GET", url, **options)

    def request(self, method, url, *, headers=None, body=None):
        """One request, as a page of our origin makes it. None leaves a header out."""
        url = self.origin + url if url.startswith("/") else url
        parts = urlsplit(url)
        assert parts.hostname == LOOPBACK, f"sent away to {url}"
        ours = url.startswith(f"{self.origin}/")
        usual = {
            "User-Agent": self.user_agent,
            "Cookie": self.cookie_header if ours and self.cookies else None,
            "Origin": None if method in ("GET", "HEAD") else self.origin,
        }
        given = {**usual, **(headers or {})}
        sent = {name: value for name, value in given.items() if value is not None}
        target = parts.path + (f"?{parts.query}" if parts.query else "")
        connection = http.client.HTTPConnection(LOOPBACK, parts.port, 30)
        with contextlib.closing(connection):
            connection.request(method, target, body, sent)
            response = connection.getresponse()
            page = Page(response.status, response.headers, response.read(), url)
        if ours:
            self._keep_cookies(page)
        self.history.append(page)
        return page

    def _keep_cookies(self, page):
        for line in page.headers.get_all("Set-Cookie", []):
            for name, cookie in SimpleCookie(line).items():
                if cookie["max-age"] == "0":
                    self.cookies.pop(name, None)
                else:
                    self.cookies[name] = cookie.value


class _Html(HTMLParser):
    def __init__(self, body):
        super().__init__()
        self.text, self.links, self.forms = [], [], []
        self._in_link = False
        self.feed(body.decode())

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        if tag == "a":
            self.links.append([attrs["href"], ""])
            self._in_link = True
        elif tag == "form":
            self.forms.append((attrs.get("action", ""), []))
        elif tag in ("input", "button") and "name" in attrs:
            self.forms[-1][1].append((attrs["name"], attrs.get("value", "")))

    def handle_endtag(self, tag):
        if tag == "a":
            self._in_link = False

    def handle_data(self, data):
        self.text.append(data)
        if self._in_link:
            self.links[-1][1] += data
