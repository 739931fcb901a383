"""Headless Chromium that stays on loopback, and tabs that note what they do."""

import contextlib
from urllib.parse import urlsplit

from playwright.sync_api import sync_playwright

from devkit import tools
from devkit.process import LOOPBACK

_ARGUMENTS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {LOOPBACK}, EXCLUDE localhost",
]
_REPORT_VIOLATIONS = """addEventListener("securitypolicyviolation", (event) =>
    noteViolation(`${event.violatedDirective} ${event.blockedURI}`))"""


def origin_of(url):
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}"


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=tools.chromium(), args=_ARGUMENTS
        )
        with contextlib.closing(browser):
            yield browser


class Tab:
    """A page with cookies and storage of its own. `options` are Playwright's."""

    def __init__(self, browser, **options):
        # Chromium has no option that adds a private CA.
        self.context = browser.new_context(ignore_https_errors=True, **options)
        self.context.grant_permissions(["clipboard-read", "clipboard-write"])
        #: Every address that was asked for.
        self.requests = []
        #: Violations of a Content-Security-Policy, and uncaught exceptions.
        self.faults = []
        self.page = self.context.new_page()
        self.page.expose_function("noteViolation", lambda v: self.faults.append(v))
        self.page.add_init_script(_REPORT_VIOLATIONS)
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))

    def close(self):
        self.context.close()

    @property
    def origins(self):
        return {origin_of(url) for url in self.requests}

    def clipboard(self):
        return self.page.evaluate("navigator.clipboard.readText()")

    def stored(self):
        """Everything that the current origin keeps, wherever a script can put it."""
        return self.page.evaluate("""async () => [
            ...Object.values(sessionStorage),
            ...Object.values(localStorage),
            ...(await indexedDB.databases()).map((database) => database.name),
            ...(await caches.keys()),
            ...(await cookieStore.getAll()).map((cookie) => cookie.value),
        ]""")
