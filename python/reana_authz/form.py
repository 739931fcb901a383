"""Keeps reana-jupyterlab's connection form from sending our token to another server.

The form comes filled in with the current token, so changing only its URL would do that.
"""

import re
from typing import Any

from jupyter_server.utils import url_path_join
from reana_jupyterlab.handlers.connection import EnvVariablesHandler
from tornado.web import authenticated

from .renewal import Renewal

REFUSAL = "This token is for {} only. Enter a token of the other server."


def guard_form(web_app: Any, renewal: Renewal) -> None:
    class GuardedForm(EnvVariablesHandler):  # type: ignore[misc]
        @authenticated
        def post(self) -> Any:
            form = self.get_json_body() or {}
            is_ours = renewal.has_set(str(form.get("accessToken", "")))
            if is_ours and not renewal.is_for(str(form.get("server", ""))):
                return self.finish(
                    {"status": "error", "message": REFUSAL.format(renewal.server)}
                )
            return super().post()

    # A path's first handler wins, and Jupyter loads extensions in alphabetical order.
    path = url_path_join(web_app.settings["base_url"], "reana_jupyterlab", "env")
    web_app.add_handlers(".*$", [(re.escape(path), GuardedForm)])
