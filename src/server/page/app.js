// The account page, and a worked example of logging in from a browser: the
// authorization-code flow with PKCE (RFC 7636), with no secret and no session.
// Another UI needs the first two parts, "Logging in" and "Calling the API".
// Where the server has a web login, the page signs in with that and its cookie,
// and needs this flow only for what takes a token: copying one, and linking.

/**
 * An entry of /api/authz/issuers. Its endpoints are null while it is away.
 * @typedef {object} Issuer
 * @property {string} name
 * @property {string} issuer
 * @property {string | null} web_client_id
 * @property {string[]} scopes
 * @property {Record<string, string>} parameters
 * @property {string | null} authorization_endpoint
 * @property {string | null} token_endpoint
 * @property {string | null} end_session_endpoint
 */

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
 * @typedef {object} Login
 * @property {Issuer} issuer
 * @property {string} accessToken
 * @property {string} [idToken] Only ever sent back to the issuer, to sign out.
 * @property {number | null} endsAt By this computer's clock, which may be wrong.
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

const REDIRECT_URI = `${location.origin}/api/authz/`;
const ATTEMPT = "reana-authz-login";
const TIMEOUT_MS = 20_000;

// Logging in

/**
 * Leave for the issuer. What must outlive the trip waits in sessionStorage.
 * @param {Issuer} issuer
 */
async function startLogin(issuer) {
  if (!isSecureContext) throw new Error("Open this page over HTTPS to sign in.");
  const url = endpoint(issuer, issuer.authorization_endpoint);
  const state = randomText();
  const verifier = randomText();
  const digest = await crypto.subtle.digest("SHA-256", new TextEncoder().encode(verifier));
  sessionStorage.setItem(ATTEMPT, JSON.stringify({ issuer: issuer.issuer, state, verifier }));
  leaveFor(url, {
    ...issuer.parameters,
    response_type: "code",
    client_id: issuer.web_client_id ?? "",
    redirect_uri: REDIRECT_URI,
    // A page that forgets its tokens has no use for a lasting one.
    scope: issuer.scopes.filter((scope) => scope !== "offline_access").join(" "),
    state,
    code_challenge: base64url(new Uint8Array(digest)),
    code_challenge_method: "S256",
  });
}

/** Take the issuer's answer out of the address bar, and the attempt out of storage. */
function takeReturn() {
  const answer = new URLSearchParams(location.search);
  /** @type {{issuer: string, state: string, verifier: string} | null} */
  const attempt = JSON.parse(sessionStorage.getItem(ATTEMPT) ?? "null");
  sessionStorage.removeItem(ATTEMPT);
  history.replaceState(null, "", location.pathname);
  return answer.has("code") || answer.has("error") ? { answer, attempt } : null;
}

/**
 * Check that the answer is to our own attempt, and trade its code for a token.
 * @param {NonNullable<ReturnType<typeof takeReturn>>} returned
 * @param {Issuer[]} issuers
 * @returns {Promise<Login>}
 */
async function finishLogin({ answer, attempt }, issuers) {
  if (!attempt || answer.get("state") !== attempt.state) {
    throw new Error("This sign-in was not started in this tab. Sign in again.");
  }
  // RFC 9207: one issuer's code must not go to another. Not all of them send `iss`.
  const issuer = issuers.find((known) => known.issuer === attempt.issuer);
  if (!issuer || answer.getAll("iss").some((named) => named !== issuer.issuer)) {
    throw new Error("The answer came from another identity provider than you chose.");
  }
  if (answer.has("error")) throw providerError(Object.fromEntries(answer));

  const { ok, body } = await fetchJson(endpoint(issuer, issuer.token_endpoint), {
    method: "POST",
    credentials: "omit",
    body: new URLSearchParams({
      ...issuer.parameters,
      grant_type: "authorization_code",
      client_id: issuer.web_client_id ?? "",
      redirect_uri: REDIRECT_URI,
      code: answer.get("code") ?? "",
      code_verifier: attempt.verifier,
    }),
  });
  if (!ok || !body.access_token) throw providerError(body);
  const lifetime = Number(body.expires_in);
  const endsAt = lifetime > 0 ? Date.now() + lifetime * 1000 : null;
  return { issuer, accessToken: body.access_token, idToken: body.id_token, endsAt };
}

/**
 * End the session at the issuer too, if it offers that.
 * @param {{issuer: Issuer, idToken?: string}} login
 * @returns {boolean} Whether it does.
 */
function endLogin({ issuer, idToken }) {
  if (!issuer.end_session_endpoint) return false;
  leaveFor(endpoint(issuer, issuer.end_session_endpoint), {
    ...(issuer.web_client_id ? { client_id: issuer.web_client_id, post_logout_redirect_uri: REDIRECT_URI } : {}),
    ...(idToken ? { id_token_hint: idToken } : {}),
  });
  return true;
}

/**
 * @param {Issuer} issuer
 * @param {string | null} address
 */
function endpoint(issuer, address) {
  if (!address || !/^https?:\/\//.test(address)) {
    throw new Error(`${issuer.name} cannot be reached now. Try again later.`);
  }
  return new URL(address);
}

/**
 * @param {URL} url
 * @param {Record<string, string>} parameters
 */
function leaveFor(url, parameters) {
  for (const [name, value] of Object.entries(parameters)) url.searchParams.set(name, value);
  location.assign(url);
}

/** @param {{error?: string, error_description?: string}} answer */
function providerError({ error, error_description }) {
  const reason = error_description || error || "it gave no token";
  return new Error(`Your identity provider did not sign you in: ${reason}`);
}

function randomText() {
  return base64url(crypto.getRandomValues(new Uint8Array(32)));
}

/** @param {Uint8Array} bytes */
function base64url(bytes) {
  const base64 = btoa(String.fromCharCode(...bytes));
  return base64.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
}

// Calling the API

class Refusal extends Error {
  /**
   * @param {number} status
   * @param {{code?: string, message?: string, request_id?: string}} body
   */
  constructor(status, body) {
    super(body.message ?? `The server answered with status ${status}.`);
    this.status = status;
    this.code = body.code ?? String(status);
    this.requestId = body.request_id;
  }
}

/**
 * Without a login, the browser's cookie is the credential.
 * @param {string} path
 * @param {Login | null} [login]
 * @param {object} [json]
 * @param {string} [method]
 */
async function api(path, login, json, method = json ? "POST" : "GET") {
  const { ok, status, body } = await fetchJson(new URL(path, REDIRECT_URI), {
    method,
    headers: {
      ...(login && { Authorization: `Bearer ${login.accessToken}` }),
      ...(json && { "Content-Type": "application/json" }),
    },
    body: json && JSON.stringify(json),
  });
  if (!ok) throw new Refusal(status, body);
  return body;
}

/**
 * @param {URL} url
 * @param {RequestInit} options
 */
async function fetchJson(url, options) {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(url, { ...options, cache: "no-store", signal }).catch(() => {
    throw new Error(`The browser got no answer that it may read from ${url.host}.`);
  });
  const text = await response.text();
  return { ok: response.ok, status: response.status, body: parse(text, response.ok) };
}

/**
 * Some providers answer with a form. An error may come from a proxy on the way, and be anything.
 * @param {string} text
 * @param {boolean} ok
 */
function parse(text, ok) {
  if (!text) return {};
  if (/^\w+=/.test(text)) return Object.fromEntries(new URLSearchParams(text.trim()));
  try {
    return JSON.parse(text);
  } catch (error) {
    if (ok) throw error;
    return {};
  }
}

// The page. What comes from outside is only ever inserted as text.

const SECTIONS = ["sign-in", "tab-only", "account", "welcome", "token", "browsers", "link", "another", "still-signed-in"];
const TAGS_IN_VIEW = 12;
/** Refusals that linking an account can cure. */
const LINKABLE = ["account_link_required", "unknown_user", "email_required", "email_not_verified"];

// The first match names it, as user agents also name those they descend from.
const BROWSERS = { Edge: /Edg(A|iOS)?\//, Opera: /OPR\//, Firefox: /Firefox|FxiOS/, Chrome: /Chrom(e|ium)|CriOS/, Safari: /Safari/ };
const SYSTEMS = { iPhone: /iPhone/, iPad: /iPad/, Android: /Android/, ChromeOS: /CrOS/, Windows: /Windows/, macOS: /Mac OS X/, Linux: /Linux/ };

/** @type {Issuer[]} */
let offered = [];
let hasWebLogin = false;
/** @type {Partial<Person> | null} Whose cookie this browser has. Empty if they are refused. */
let cookieOwner = null;
/** @type {Issuer | undefined} That of the person shown last. */
let provider;
/** @type {Login | null} The only place where tokens are kept. */
let current = null;

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const input = (id) => /** @type {HTMLInputElement} */ (element(id));

/**
 * @param {string} name
 * @param {...(Node | string)} children
 */
function make(name, ...children) {
  const made = document.createElement(name);
  made.append(...children);
  return made;
}

/** @param {string} text */
const tag = (text) => Object.assign(make("span", text), { className: "tag" });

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
  if (person) await showPerson(person);
  else show("sign-in");
}

/**
 * Do something for the user, and explain it if it fails.
 * @param {string} title What to call a failure.
 * @param {() => Promise<void> | void} action
 */
async function explaining(title, action) {
  element("problem").hidden = true;
  element("notice").textContent = "";
  try {
    await action();
  } catch (error) {
    const refusal = error instanceof Refusal ? error : null;
    if (refusal?.status === 401 && !current) {
      cookieOwner = null;
      show("sign-in");
    }
    if (refusal?.status === 401) element("sign-in").hidden = false;
    if (refusal && LINKABLE.includes(refusal.code)) show("link");
    element("problem-title").textContent = title;
    element("problem-message").textContent = error instanceof Error ? error.message : String(error);
    element("problem-reference").textContent = refusal?.requestId
      ? `If you ask for help, quote ${refusal.code} and request ${refusal.requestId}.`
      : "";
    element("problem").hidden = false;
    element("problem").focus();
  }
}

/**
 * @param {HTMLElement} button Disabled while the action runs.
 * @param {string} title
 * @param {() => Promise<void> | void} action
 */
function onPress(button, title, action) {
  button.addEventListener("click", async (event) => {
    if (button.closest("form")?.reportValidity() === false) return;
    event.preventDefault();
    button.toggleAttribute("disabled", true);
    await explaining(title, action);
    button.toggleAttribute("disabled", false);
    if (document.activeElement === document.body) button.focus();
  });
}

/** @param {Issuer} issuer */
function startWebLogin(issuer) {
  leaveFor(new URL("login", REDIRECT_URI), { issuer: issuer.name, next: location.pathname });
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

/** @param {Date} date */
const readable = (date) => date.toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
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
  const hints = [`Signed in with ${nameOf(login.issuer)} on ${since}`, `Last used ${used}`].map((text) =>
    Object.assign(make("span", text), { className: "hint" }),
  );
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
 * Another tab, or an operator, may have been quicker to remove something.
 * @param {unknown} error
 */
function unlessGone(error) {
  if (!(error instanceof Refusal && error.code === "not_found")) throw error;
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
  const origin = Object.assign(make("span", how, when), { className: "hint" });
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
  try {
    await navigator.clipboard.writeText(token);
    element("copied").textContent = "Copied";
    setTimeout(() => element("copied").replaceChildren(), 4000);
  } catch {
    element("by-hand").hidden = false;
    input("token-text").value = token;
    input("token-text").select();
  }
});

onPress(element("get-token"), "You got no token", () => provider && startLogin(provider));
onPress(element("sign-out"), "Signing out failed", signOut);
onPress(element("provider-sign-out"), "Signing out failed", () => {
  if (provider) endLogin({ issuer: provider });
});

async function start() {
  await explaining("Signing in failed", async () => {
    const returned = takeReturn();
    /** @type {{issuers: Issuer[], web_login: boolean}} */
    const { issuers, web_login } = await api("issuers");
    const withToken = issuers.filter((issuer) => issuer.web_client_id);
    hasWebLogin = web_login;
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
