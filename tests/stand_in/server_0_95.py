"""A little of reana-server 0.95, which verifies JWTs itself, on the real reana-db.

A bearer token wins over the cookie `reana_at`. Only the cookie is renewed, and
only once it has expired. It trusts no identity header and no `access_token`.
"""

import base64
import functools
import hashlib
import os
import secrets
import time
from urllib.parse import urlencode

import jwt
import requests
from common import create_app, refuse
from flask import after_this_request, g, jsonify, redirect, request, url_for
from reana_db.database import Session
from reana_db.models import User

VERSION = "0.95.0a7"
ISSUER = os.environ["REANA_AUTH_ISSUER"]
AUDIENCE = os.environ.get("REANA_AUTH_AUDIENCE", "reana")
ROLES_CLAIM = os.environ.get("REANA_AUTH_ROLES_CLAIM", "reana_roles")
REQUIRED_ROLE = os.environ.get("REANA_AUTH_REQUIRED_ROLE", "reana:user")
WEB_CLIENT = "reana-web"

app = create_app()
pending_logins = {}
refresh_tokens = {}
webhook_secrets = {}


@functools.cache
def endpoint(name):
    url = f"{ISSUER.rstrip('/')}/.well-known/openid-configuration"
    return requests.get(url, timeout=10).json()[name]


@functools.cache
def keys():
    return jwt.PyJWKClient(endpoint("jwks_uri"))


def verify(token):
    """Its claims, expired or not."""
    try:
        return jwt.decode(
            token,
            keys().get_signing_key_from_jwt(token).key,
            ["RS256", "ES256"],
            {"require": ["iss", "exp", "sub"], "verify_exp": False},
            audience=AUDIENCE,
            issuer=ISSUER,
            leeway=30,
        )
    except jwt.PyJWTError as error:
        refuse(401, f"Invalid token: {error}")


def expired(claims):
    return claims["exp"] + 30 < time.time()


def user_of(token, claims):
    """After the role gate, finds the user by REANA's own columns or creates one."""
    if REQUIRED_ROLE and REQUIRED_ROLE not in claims.get(ROLES_CLAIM, []):
        refuse(403, f"The role {REQUIRED_ROLE} is needed.", code="access_not_granted")
    identity = {"idp_issuer": claims["iss"], "idp_subject": claims["sub"]}
    if user := Session.query(User).filter_by(**identity).one_or_none():
        return user
    bearer = {"Authorization": f"Bearer {token}"}
    about = requests.get(endpoint("userinfo_endpoint"), headers=bearer, timeout=10)
    email = about.json().get("email")
    if not email or Session.query(User).filter_by(email=email).count():
        refuse(403, "No account can be made for this email.")
    user = User(email=email, **identity)
    Session.add(user)
    Session.commit()
    return user


def set_cookie(name, value, *, path="/api", httponly=True):
    @after_this_request
    def add(response):
        response.set_cookie(
            name, value, path=path, secure=True, httponly=httponly, samesite="Lax"
        )
        return response


def redeem(login, **form):
    """Get an access token for a browser's login, and put it into the cookie."""
    form["client_id"] = WEB_CLIENT
    answer = requests.post(endpoint("token_endpoint"), form, timeout=10)
    if not answer.ok:
        refuse(401, "Session expired.")
    tokens = answer.json()
    refresh_tokens[login] = tokens.get("refresh_token") or refresh_tokens.get(login)
    set_cookie("reana_at", tokens["access_token"])
    return tokens["access_token"]


def check_csrf():
    expected = request.cookies.get("reana_csrf")
    safe = request.method in ("GET", "HEAD", "OPTIONS")
    if not safe and (not expected or request.headers.get("X-REANA-CSRF") != expected):
        refuse(403, "CSRF token missing or wrong.")


def token_of_browser():
    token = request.cookies.get("reana_at") or refuse(401, "User not signed in")
    check_csrf()
    login = request.cookies.get("reana_sid")
    if expired(verify(token)) and (refresh_token := refresh_tokens.get(login)):
        return redeem(login, grant_type="refresh_token", refresh_token=refresh_token)
    return token


def signed_in():
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        token = token_of_browser()
    claims = verify(token)
    if expired(claims):
        refuse(401, "Token expired.")
    user = user_of(token, claims)
    g.email = user.email
    return user


@app.get("/api/login")
def login():
    state, verifier = secrets.token_urlsafe(), secrets.token_urlsafe()
    pending_logins[state] = verifier, request.args.get("next", "/")
    digest = hashlib.sha256(verifier.encode()).digest()
    query = {
        "response_type": "code",
        "client_id": WEB_CLIENT,
        "redirect_uri": url_for("callback", _external=True),
        "scope": "openid profile email offline_access",
        "state": state,
        "code_challenge": base64.urlsafe_b64encode(digest).rstrip(b"="),
        "code_challenge_method": "S256",
    }
    return redirect(f"{endpoint('authorization_endpoint')}?{urlencode(query)}")


@app.get("/api/oauth/callback")
def callback():
    pending = pending_logins.pop(request.args["state"], None)
    verifier, onward = pending or refuse(400, "Unknown state.")
    login = secrets.token_urlsafe()
    token = redeem(
        login,
        grant_type="authorization_code",
        code=request.args["code"],
        code_verifier=verifier,
        redirect_uri=url_for("callback", _external=True),
    )
    g.email = user_of(token, verify(token)).email
    set_cookie("reana_sid", login)
    set_cookie("reana_csrf", secrets.token_urlsafe(), path="/", httponly=False)
    return redirect(onward)


@app.post("/api/logout")
def logout():
    check_csrf()
    refresh_tokens.pop(request.cookies.get("reana_sid"), None)
    response = jsonify(logout_url="/")
    response.delete_cookie("reana_at", path="/api")
    return response


@app.get("/api/you")
def you():
    return {"email": signed_in().email, "reana_server_version": VERSION}


@app.post("/api/workflows")
def create_workflow():
    if secret := request.headers.get("X-Gitlab-Token"):
        g.email = webhook_secrets.get(secret) or refuse(403, "Token not valid.")
    else:
        signed_in()
    return {"message": "Workflow created."}, 201


@app.post("/api/gitlab/webhook-token")
def new_webhook_secret():
    secret = secrets.token_urlsafe()
    webhook_secrets[secret] = signed_in().email
    return {"secret": secret}
