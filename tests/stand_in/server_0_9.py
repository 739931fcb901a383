"""A little of reana-server 0.9, which is not on PyPI, on the real reana-db.

It takes credentials in REANA's order: the session cookie, `X-Gitlab-Token` on
one route, then the first `access_token`. It trusts no identity header.
"""

import secrets
import uuid
from collections import defaultdict
from io import BytesIO

from common import create_app, refuse
from flask import g, jsonify, request, send_file
from reana_db.database import Session
from reana_db.models import User, UserToken, UserTokenStatus, UserTokenType

VERSION = "0.9.4"

app = create_app()
sessions = {}
files = defaultdict(dict)
user_secrets = defaultdict(dict)


def owner_of(token):
    rows = Session.query(UserToken).filter_by(token=token, type_=UserTokenType.reana)
    row = rows.one_or_none()
    if not row:
        refuse(403, "Token not valid.")
    if row.status == UserTokenStatus.revoked:
        refuse(403, "User access token revoked.")
    return row.user_


def sign_in(email):
    cookie = secrets.token_hex(16)
    sessions[cookie] = email
    return cookie


def signed_in(*, gitlab=False):
    if email := sessions.get(request.cookies.get("session")):
        user = Session.query(User).filter_by(email=email).one()
    elif gitlab and "X-Gitlab-Token" in request.headers:
        user = owner_of(request.headers["X-Gitlab-Token"])
    elif "access_token" in request.args:
        user = owner_of(request.args["access_token"])
    else:
        refuse(401, "User not signed in")
    g.email = user.email
    return user


@app.get("/api/you")
def you():
    user = signed_in()
    return {
        "email": user.email,
        "reana_server_version": VERSION,
        "reana_token": {"value": user.access_token, "status": user.access_token_status},
        "quota": user.get_quota_usage(),
    }


@app.get("/api/workflows")
def workflows():
    user = signed_in()
    workflow = {
        "id": str(uuid.uuid5(user.id_, "analysis")),
        "name": f"analysis-of-{user.email.split('@')[0]}.1",
        "status": "finished",
        "user": str(user.id_),
        "created": "2026-01-01T00:00:00",
        "size": {"raw": 0, "human_readable": "0 Bytes"},
        "progress": {},
    }
    return {"items": [workflow], "total": 1}


@app.post("/api/workflows")
def create_workflow():
    signed_in(gitlab=True)
    return {"message": "Workflow created."}, 201


@app.post("/api/workflows/<workflow>/close/")
def close(workflow):
    signed_in()
    return {"message": f"The session of {workflow} is closed."}


@app.get("/api/workflows/<workflow>/specification")
def specification(workflow):
    signed_in()
    return {"parameters": {}, "specification": {"workflow": {"type": "serial"}}}


@app.post("/api/workflows/<workflow>/workspace")
def upload(workflow):
    name = request.args["file_name"].removeprefix("/")
    files[signed_in().email, workflow][name] = request.get_data()
    return {"message": "File uploaded."}


@app.get("/api/workflows/<workflow>/workspace/<path:name>")
def download(workflow, name):
    workspace = files[signed_in().email, workflow]
    if name not in workspace:
        refuse(404, f"{name} does not exist.")
    return send_file(BytesIO(workspace[name]), download_name=name, as_attachment=True)


@app.get("/api/secrets")
def list_secrets():
    stored = user_secrets[signed_in().email]
    return [{"name": name, "type": secret["type"]} for name, secret in stored.items()]


@app.post("/api/secrets/")
def add_secrets():
    user_secrets[signed_in().email].update(request.get_json(silent=True) or {})
    return {"message": "Secrets added."}, 201


@app.post("/api/register")
def register():
    """Invenio's sign-up, with email confirmation off.

    It knows only its own accounts, and REANA finds a session's user by email.
    """
    email = request.get_json()["email"]
    if email in sessions.values():
        refuse(400, f"{email} is already associated with an account.")
    if not Session.query(User).filter_by(email=email).one_or_none():
        Session.add(User(email=email))
        Session.commit()
    response = jsonify(email=email)
    response.set_cookie(
        "session", sign_in(email), secure=True, httponly=True, samesite="Lax"
    )
    return response


# What an administrator, or Invenio's login, would do. The proxy has no route here.


@app.post("/control/create/<email>")
def create_user(email):
    user = User(email=email)
    Session.add(user)
    Session.commit()
    return {"id": str(user.id_), **log_in(email)}


@app.post("/control/login/<email>")
def log_in(email):
    return {"cookie": f"session={sign_in(email)}"}


@app.post("/control/<any(grant, request, revoke, tokens):action>/<email>")
def manage_tokens(action, email):
    user = Session.query(User).filter_by(email=email).one()
    if action == "grant":
        user.access_token = secrets.token_urlsafe(16)
    elif action == "request":
        user.request_access_token()
    elif action == "revoke":
        user.active_token.status = UserTokenStatus.revoked
    Session.commit()
    rows = user.tokens.order_by(UserToken.created)
    return [[row.status.name, row.token] for row in rows]
