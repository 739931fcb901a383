"""What the stand-ins for reana-server 0.9 and 0.95 share."""

import json

from flask import Flask, abort, g, jsonify, redirect, request
from reana_db.database import Session
from werkzeug.middleware.proxy_fix import ProxyFix


def create_app():
    """It forces HTTPS, and says in `X-Seen` what arrived and whom it was taken for."""
    app = Flask(__name__)
    app.wsgi_app = ProxyFix(app.wsgi_app, x_for=0, x_proto=1)
    app.before_request(force_https)
    app.after_request(say_what_was_seen)
    app.teardown_request(lambda _: Session.remove())
    for path in ("/api/ping", "/api/config"):
        app.add_url_rule(path, view_func=ping)
    return app


def refuse(status, message, **more):
    response = jsonify(message=message, **more)
    response.status_code = status
    abort(response)


def force_https():
    """As flask-talisman does: the whole query is in `Location` and in the body."""
    if request.is_secure:
        return None
    return redirect(request.url.replace("http://", "https://", 1), 302)


def say_what_was_seen(response):
    rule = request.url_rule
    seen = {
        "user": g.get("email"),
        "rule": rule and rule.rule,
        "path": request.path,
        "query": request.environ["QUERY_STRING"],
        "headers": {name.lower(): value for name, value in request.headers},
    }
    response.headers["X-Seen"] = json.dumps(seen)
    return response


def ping():
    return {"message": "OK", "status": "200"}
