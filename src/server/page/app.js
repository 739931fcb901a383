// The account page. Where the server has a web login, it signs in with that and its cookie, and
// needs login.js only for what takes a token: copying one, linking, and making a personal token.

import { BASE, Refusal, api, unlessGone } from "./api.js";
import { endLogin, finishLogin, leaveFor, startLogin, takeReturn } from "./login.js";
import { forgetNewToken, showPersonalTokens } from "./personal-tokens.js";
import { copy, element, explaining, hint, input, make, onPress, onRefusal, readable, tag } from "./ui.js";

/** @typedef {import("./login.js").Issuer} Issuer */
/** @typedef {import("./login.js").Login} Login */

/**
 * The answer of /api/authz/whoami.
 * @typedef {object} Person
 * @property {boolean} pending
 * @property {string | null} user_id
 * @property {string | null} email
 * @property {string | null} name
 * @property {string} issuer
 * @property {string} subject
 * @property {string[]} roles
 * @property {string[]} groups
 * @property {number | null} expires_at
 * @property {Identity[]} links
 */

/**
 * @typedef {object} Identity
 * @property {string} issuer
 * @property {string} subject
 * @property {"self-service" | null} linked_by
 * @property {number | null} linked_at
 * @property {boolean} removable
 */

/**
 * An entry of /api/authz/logins: one browser's web login.
 * @typedef {object} WebLogin
 * @property {string} id
 * @property {string} issuer
 * @property {string | null} user_agent
 * @property {number} created_at
 * @property {number} last_used_at
 * @property {boolean} current
 */

const SECTIONS = ["sign-in", "tab-only", "account", "welcome", "token", "personal", "browsers", "link", "another", "still-signed-in"];
const TAGS_IN_VIEW = 12;
/** Refusals that linking an account can cure. */
const LINKABLE = ["account_link_required", "unknown_user", "email_required", "email_not_verified"];

// The first match names it, as user agents also name those they descend from.
const BROWSERS = { Edge: /Edg(A|iOS)?\//, Opera: /OPR\//, Firefox: /Firefox|FxiOS/, Chrome: /Chrom(e|ium)|CriOS/, Safari: /Safari/ };
const SYSTEMS = { iPhone: /iPhone/, iPad: /iPad/, Android: /Android/, ChromeOS: /CrOS/, Windows: /Windows/, macOS: /Mac OS X/, Linux: /Linux/ };

/** @type {Issuer[]} */
let offered = [];
let hasWebLogin = false;
let hasPersonalTokens = false;
/** @type {Partial<Person> | null} Whose cookie this browser has. Empty if they are refused. */
let cookieOwner = null;
/** @type {Issuer | undefined} That of the person shown last. */
let provider;
/** @type {Login | null} The only place where tokens are kept. */
let current = null;

/** @param {string[]} texts */
function tags(texts) {
  const all = texts.map(tag);
  if (all.length <= TAGS_IN_VIEW) return all;
  return [make("details", make("summary", `Show all ${all.length}`), ...all)];
}

/** @param {...string} sections */
function show(...sections) {
  // Linking takes a token, which the web login does not give.
  const needsToken = sections.includes("sign-in") || (sections.includes("link") && !current);
  if (hasWebLogin && needsToken && offered.some((issuer) => issuer.web_client_id)) sections.push("tab-only");
  for (const id of SECTIONS) element(id).hidden = !sections.includes(id);
  element("link").hidden ||= !current;
  element("sign-out").hidden = !current && !cookieOwner;
  element("token-note").hidden = hasWebLogin && !current;
}

function forgetToken() {
  current = null;
  element("by-hand").hidden = true;
  input("token-text").value = input("proof").value = "";
  show("sign-in");
}

/** Who the web login says we are, if anybody. It notes that in `cookieOwner`. */
async function askCookieOwner() {
  cookieOwner = null;
  if (!hasWebLogin) return null;
  try {
    /** @type {Person} */
    const person = await api("whoami?provision=false");
    return (cookieOwner = person);
  } catch (error) {
    if (error instanceof Refusal && error.status === 401) return null;
    cookieOwner = {};
    throw error;
  }
}

async function showCookieOwner() {
  const person = await askCookieOwner();
  if (person) return showPerson(person);
  forgetNewToken();
  show("sign-in");
}

onRefusal(({ status, code }) => {
  if (status === 401 && !current) {
    cookieOwner = null;
    show("sign-in");
  }
  if (status === 401) element("sign-in").hidden = false;
  if (LINKABLE.includes(code)) show("link");
});

/** @param {Issuer} issuer */
function startWebLogin(issuer) {
  leaveFor(new URL("login", BASE), { issuer: issuer.name, next: location.pathname });
}

/**
 * @param {Issuer} issuer
 * @param {boolean} tabOnly Whether it is the lesser choice, beside the web login.
 */
function signInButton(issuer, tabOnly) {
  const away = !issuer.authorization_endpoint;
  const label = tabOnly ? `Use ${issuer.name} in this tab only` : `Sign in with ${issuer.name}`;
  const button = make("button", label, away ? " (unavailable)" : "");
  button.className = away || tabOnly ? "" : "primary";
  button.toggleAttribute("disabled", away);
  onPress(button, "Signing in failed", () => (hasWebLogin && !tabOnly ? startWebLogin : startLogin)(issuer));
  return button;
}

/** @param {string} issuer */
const nameOf = (issuer) => offered.find((known) => known.issuer === issuer)?.name ?? issuer;

/** @param {string} userAgent */
function browserName(userAgent) {
  const [browser, system] = [BROWSERS, SYSTEMS].map(
    (names) => Object.entries(names).find(([, pattern]) => pattern.test(userAgent))?.[0],
  );
  const name = browser ?? (userAgent.split(/[/ ]/)[0].slice(0, 40) || "Unknown browser");
  return system ? `${name} on ${system}` : name;
}

/**
 * @param {WebLogin} login
 * @param {Login | null} credential
 */
function browserRow(login, credential) {
  const name = browserName(login.user_agent ?? "");
  const [since, used] = [login.created_at, login.last_used_at].map((time) => readable(new Date(time * 1000)));
  const hints = [`Signed in with ${nameOf(login.issuer)} on ${since}`, `Last used ${used}`].map(hint);
  const about = make("div", `${name} `, login.current ? tag("this browser") : "", ...hints);
  about.title = login.user_agent ?? "";
  const button = make("button", "End");
  button.setAttribute("aria-label", `End the login of ${name}`);
  onPress(button, "The login was not ended", async () => {
    if (login.current) return signOut();
    await api(`logins/${encodeURIComponent(login.id)}`, credential, undefined, "DELETE").catch(unlessGone);
    await showBrowsers(credential);
    element("notice").textContent = `Ended the login of ${name}.`;
  });
  return make("li", about, button);
}

/** @param {Login | null} credential */
async function showBrowsers(credential) {
  /** @type {{logins: WebLogin[]}} */
  const { logins } = await api("logins", credential);
  logins.sort((a, b) => Number(b.current) - Number(a.current) || b.last_used_at - a.last_used_at);
  element("logins").replaceChildren(...logins.map((login) => browserRow(login, credential)));
  element("browsers").hidden = !logins.length;
}

/**
 * @param {Identity} identity
 * @param {Person} person
 */
function identityRow(identity, person) {
  const { issuer, subject, linked_by, linked_at, removable } = identity;
  const name = nameOf(issuer);
  const inUse = issuer === person.issuer && subject === person.subject;
  const how = linked_by === "self-service" ? "Self-service link, made with a token of this account" : "Linked by this site";
  const when = linked_at ? ` on ${readable(new Date(linked_at * 1000))}` : "";
  const origin = hint(how + when);
  const row = make("li", make("div", `${name} `, inUse ? tag("signed in") : "", make("code", subject), origin));
  if (removable) row.append(removeButton(identity, name));
  return row;
}

/**
 * @param {Identity} identity
 * @param {string} name Its issuer's.
 */
function removeButton({ issuer, subject }, name) {
  const button = make("button", "Remove");
  button.setAttribute("aria-label", `Remove ${subject} at ${name}`);
  onPress(button, "The identity was not removed", async () => {
    if (!confirm(`Remove ${subject} at ${name}? It will lose access to this account.`)) return;
    await api("unlink", current, { issuer, subject }).catch(unlessGone);
    await showPerson(await api("whoami?provision=false", current));
    element("notice").textContent = `Removed ${subject} at ${name}.`;
  });
  return button;
}

/** @param {Person} person */
async function showPerson(person) {
  provider = offered.find((known) => known.issuer === person.issuer);
  if (person.pending) {
    element("welcome-title").textContent = person.name ? `Welcome, ${person.name}` : "Welcome";
    element("welcome-email").textContent = person.email ?? person.subject;
    show("welcome", "link");
    return;
  }
  /** @type {[string, (Node | string)[]][]} */
  const facts = [
    ["Email", [person.email ?? ""]],
    ["REANA user", [person.user_id ?? ""]],
    ["Roles", tags(person.roles)],
    ["Groups", tags(person.groups)],
  ];
  element("name").textContent = person.name || person.email;
  element("facts").replaceChildren(
    ...facts.flatMap(([term, values]) => (values.length ? [make("dt", term), make("dd", ...values)] : [])),
  );
  element("identities").replaceChildren(...person.links.map((identity) => identityRow(identity, person)));
  element("identities-hint").hidden = !person.links.some((identity) => identity.removable);
  show("account", "token", "another");
  element("account").focus({ preventScroll: true });
  if (current && person.expires_at) current.endsAt ??= person.expires_at * 1000;
  element("copy").hidden = !current;
  element("get-token").hidden = Boolean(current) || !provider?.web_client_id;
  element("no-token").hidden = Boolean(current || provider?.web_client_id);
  showLifetime();
  // Only the cookie tells which browser this is, but the token may be another account's.
  if (hasWebLogin) await showBrowsers(cookieOwner?.user_id === person.user_id ? null : current);
  if (hasPersonalTokens) {
    const linked = offered.filter((known) => person.links.some(({ issuer }) => issuer === known.issuer));
    await showPersonalTokens(current, [provider, ...linked].find((issuer) => issuer?.web_client_id));
  }
}

function showLifetime() {
  const endsAt = current?.endsAt;
  element("lifetime").hidden = !endsAt;
  if (!endsAt) return;
  const end = new Date(endsAt);
  const minutes = Math.ceil((endsAt - Date.now()) / 60_000);
  element("expiry").setAttribute("datetime", end.toISOString());
  element("expiry").textContent = readable(end);
  element("remaining").textContent = minutes < 120 ? `in ${minutes} min` : `in ${Math.round(minutes / 60)} h`;
  if (minutes <= 0) {
    forgetToken();
    explaining("Your account cannot be shown", async () => {
      await showCookieOwner();
      element("notice").textContent = `Your token has ended.${cookieOwner ? "" : " Sign in again for a new one."}`;
    });
  }
}

async function signOut() {
  if (cookieOwner) await api("logout", null, undefined, "POST");
  const login = current;
  cookieOwner = null;
  forgetToken();
  forgetNewToken();
  if (login && endLogin(login)) return;
  provider = login?.issuer ?? provider;
  element("provider").textContent = provider?.name ?? "your identity provider";
  element("provider-sign-out").hidden = !provider?.end_session_endpoint;
  show("still-signed-in", "sign-in");
  element("still-signed-in").focus();
}

onPress(element("create"), "No account was created", async () => {
  await showPerson(await api("whoami", current));
  element("notice").textContent = "Your account is ready.";
});

onPress(element("link-submit"), "The account was not linked", async () => {
  const { email } = await api("link", current, { account_token: input("proof").value.trim() });
  input("proof").value = "";
  await showPerson(await api("whoami", current));
  element("notice").textContent = `Linked to the account of ${email}.`;
});

onPress(element("copy"), "The token was not copied", async () => {
  const token = current?.accessToken ?? "";
  if (await copy(token, element("copied"))) return;
  element("by-hand").hidden = false;
  input("token-text").value = token;
  input("token-text").select();
});

onPress(element("get-token"), "You got no token", () => provider && startLogin(provider));
onPress(element("sign-out"), "Signing out failed", signOut);
onPress(element("provider-sign-out"), "Signing out failed", () => {
  if (provider) endLogin({ issuer: provider });
});

async function start() {
  await explaining("Signing in failed", async () => {
    const returned = takeReturn();
    /** @type {{issuers: Issuer[], web_login: boolean, personal_tokens: boolean}} */
    const { issuers, web_login, personal_tokens } = await api("issuers");
    const withToken = issuers.filter((issuer) => issuer.web_client_id);
    hasWebLogin = web_login;
    hasPersonalTokens = personal_tokens;
    offered = hasWebLogin ? issuers : withToken;
    if (!offered.length) throw new Error("This server offers no sign-in from a browser.");
    element("issuers").replaceChildren(...offered.map((issuer) => signInButton(issuer, false)));
    element("tab-issuers").replaceChildren(...withToken.map((issuer) => signInButton(issuer, true)));
    element("home").hidden = element("another-how").hidden = !hasWebLogin;
    if (returned) current = await finishLogin(returned, withToken);
  });
  if (!offered.length) return;
  if (!element("problem").hidden) {
    // Whatever else goes wrong, the first failure is the one to explain.
    await showCookieOwner().catch(() => show("sign-in"));
    return;
  }
  await explaining("You signed in, but REANA did not let you in", async () => {
    if (!current) return showCookieOwner();
    await askCookieOwner().catch(() => null);
    // Make no account yet: a newcomer may have an old one under another email.
    await showPerson(await api("whoami?provision=false", current));
  });
  element("sign-out").hidden = !current && !cookieOwner;
}

setInterval(showLifetime, 1000);
start();
