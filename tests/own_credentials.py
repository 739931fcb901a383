"""Web logins and personal tokens for a load, made and ended as their users do it."""

import json
import secrets
from urllib.parse import urlencode

from load import ALLOWED, LOGIN, PERSONAL, Caller
from web_login import LOGIN_COOKIE, ScriptedBrowser

TOKENS = "/api/authz/personal-tokens"


def sign_in(stack, issuer, subject):
    browser = ScriptedBrowser(stack.envoy.port)
    start = "/api/authz/login?" + urlencode({"issuer": issuer.url})
    page = browser.sign_in(issuer, start, sub=subject)
    assert LOGIN_COOKIE in browser.cookies, page.text
    return Caller(browser.cookies[LOGIN_COOKIE], (issuer.url, subject), LOGIN)


def sign_out(stack, login):
    browser = ScriptedBrowser(stack.envoy.port)
    browser.cookies[LOGIN_COOKIE] = login.token
    page = browser.sign_out()
    assert LOGIN_COOKIE not in browser.cookies, page.body


def make_token(stack, issuer, subject):
    order = json.dumps({"name": "load"}).encode()
    reply = stack.request("POST", TOKENS, token=issuer.token(sub=subject), body=order)
    assert reply.refusal == ALLOWED, reply.body
    return Caller(reply.json()["token"], (issuer.url, subject), PERSONAL)


def revoke_tokens(stack, issuer, subject):
    token = issuer.token(sub=subject)
    for each in stack.get(TOKENS, token=token).json()["tokens"]:
        reply = stack.request("DELETE", f"{TOKENS}/{each['id']}", token=token)
        assert reply.refusal == ALLOWED, reply.body


def wrong_token():
    return Caller(f"reana_pat_{secrets.token_urlsafe(32)}", kind=PERSONAL)


def altered(login):
    """A cookie that differs from a genuine one in a few characters."""
    cookie, middle = login.token, len(login.token) // 2
    changed = cookie[:middle] + secrets.token_urlsafe(6) + cookie[middle + 8 :]
    return Caller(changed, kind=LOGIN)
