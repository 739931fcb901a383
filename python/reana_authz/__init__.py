"""The Jupyter Server extension that is installed with the reana-authz command."""


def _jupyter_server_extension_points() -> list[dict[str, str]]:
    return [{"module": "reana_authz.extension"}]
