// A worked example of logging in from a browser: the authorization-code flow
// with PKCE (RFC 7636), with no secret and no session. Another UI needs this
// module and api.js.

import { BASE, fetchJson } from "./api.js";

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
 * @typedef {object} Login
 * @property {Issuer} issuer
 * @property {string} accessToken
 * @property {string} [idToken] Only ever sent back to the issuer, to sign out.
 * @property {number | null} endsAt By this computer's clock, which may be wrong.
 */

const REDIRECT_URI = BASE;
const ATTEMPT = "reana-authz-login";

/**
 * Leave for the issuer. What must outlive the trip waits in sessionStorage.
 * @param {Issuer} issuer
 */
export async function startLogin(issuer) {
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
export function takeReturn() {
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
export async function finishLogin({ answer, attempt }, issuers) {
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
export function endLogin({ issuer, idToken }) {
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
export function leaveFor(url, parameters) {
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
