"""A stand-in for reana-ui, which makes the same requests in the same way.

Like the real one it knows nothing of this service: it sends cookies alone, and
leaves for its sign-in page only on a 401 that is worded as it expects.
"""

import json
from email.message import Message
from pathlib import Path

from devkit.echo import Content, Echo

_PAGE = Path(__file__).with_name("ui.html")


def stand_in(server: Echo, ui: Echo, *, title: str, polling_secs: float = 15) -> None:
    """Let `ui` serve the page, and `server` answer what the page asks at its start."""
    page = _PAGE.read_bytes()
    config = {
        "login_provider_config": [{"config": {"title": title}}],
        "local_users": False,
        "polling_secs": polling_secs,
    }

    def api(path: str, headers: Message) -> Content | None:
        you = {"email": headers["x-reana-user-email"]}
        document = {"/api/config": config, "/api/you": you}.get(path)
        return ("application/json", json.dumps(document).encode()) if document else None

    server.content = api
    ui.content = lambda *_: ("text/html; charset=utf-8", page)
