"""Starts the token's renewal when Jupyter Server loads this package."""

import os
from typing import Any

from tornado.ioloop import IOLoop, PeriodicCallback

from .renewal import SERVER, Renewal

# A short period, not one long timer, because timers stand still while a laptop sleeps.
CHECK_MILLISECONDS = 1000


def _load_jupyter_server_extension(app: Any) -> None:
    server = os.environ.get(SERVER)
    if not server:
        return
    renewal = Renewal(server, app.log)
    try:
        from .form import guard_form
    except ImportError as error:
        # Without the panel, terminals and kernels still get the token.
        app.log.info(
            "reana-authz: found no connection form of reana-jupyterlab: %s", error
        )
    else:
        guard_form(app.web_app, renewal)
    IOLoop.current().add_callback(renewal.check)
    PeriodicCallback(renewal.check, CHECK_MILLISECONDS).start()
