// Making, listing and revoking personal tokens. The cookie is enough to list and revoke them, but
// not to make one: any script on REANA's origin can send it.

import { api, unlessGone } from "./api.js";
import { startLogin } from "./login.js";
import { copy, element, hint, input, make, onPress, readable, tag } from "./ui.js";

/** @typedef {import("./login.js").Issuer} Issuer */
/** @typedef {import("./login.js").Login} Login */

/**
 * An entry of /api/authz/personal-tokens.
 * @typedef {object} PersonalToken
 * @property {string} id
 * @property {string} name
 * @property {boolean} read_only
 * @property {number} created_at
 * @property {number} expires_at
 * @property {number | null} last_used_at
 */

const PATH = "personal-tokens";
/** In sessionStorage while the user is at their provider, on the way to the form. */
const RESUME = "reana-authz-personal-token";
const UNITS = { day: 86_400, hour: 3600, minute: 60, second: 1 };
const LIFETIMES = [UNITS.hour, ...[1, 7, 30, 90, 365].map((days) => days * UNITS.day)];
const SUGGESTED = 7 * UNITS.day;

let resumes = sessionStorage.getItem(RESUME) !== null;
sessionStorage.removeItem(RESUME);
/** @type {Login | null} */
let login = null;
/** @type {Issuer | undefined} */
let provider;

/**
 * @param {Login | null} current Without one, the cookie is used.
 * @param {Issuer | undefined} issuer Where this user can get a login, if anywhere.
 */
export async function showPersonalTokens(current, issuer) {
  [login, provider] = [current, issuer];
  await refresh();
  showStep();
  element("personal").hidden = false;
  if (resumes && login) input("personal-name").focus();
  resumes = false;
}

export function forgetNewToken() {
  input("personal-text").value = "";
  showStep();
}

function showStep() {
  const way = login ? "form" : provider ? "confirm" : "no-client";
  const step = input("personal-text").value ? "new" : way;
  for (const id of ["new", "form", "confirm", "no-client"]) element(`personal-${id}`).hidden = id !== step;
  element("personal-provider").textContent = provider?.name ?? "";
}

async function refresh() {
  /** @type {{tokens: PersonalToken[], max_lifetime: number}} */
  const { tokens, max_lifetime } = await api(PATH, login);
  tokens.sort((a, b) => b.created_at - a.created_at);
  element("personal-list").replaceChildren(...tokens.map(row));
  const select = /** @type {HTMLSelectElement} */ (element("personal-lifetime"));
  const chosen = Math.min(Number(select.value) || SUGGESTED, max_lifetime);
  const choices = [...LIFETIMES.filter((seconds) => seconds < max_lifetime), max_lifetime];
  select.replaceChildren(
    ...choices.map((seconds) => new Option(duration(seconds), String(seconds), false, seconds === chosen)),
  );
}

/** @param {number} seconds */
function duration(seconds) {
  const [unit, size] = Object.entries(UNITS).find(([, size]) => seconds % size === 0) ?? ["second", 1];
  return new Intl.NumberFormat("en", { style: "unit", unit, unitDisplay: "long" }).format(seconds / size);
}

/** @param {number} time */
const at = (time) => readable(new Date(time * 1000));

/** @param {PersonalToken} token */
function row({ id, name, read_only, created_at, expires_at, last_used_at }) {
  const expiry = expires_at * 1000 > Date.now() ? "expires" : "expired";
  const about = make(
    "div",
    `${name} `,
    read_only ? tag("read-only") : "",
    hint(`Made ${at(created_at)}, ${expiry} ${at(expires_at)}`),
    hint(last_used_at ? `Last used ${at(last_used_at)}` : "Never used"),
  );
  const button = make("button", "Revoke");
  button.setAttribute("aria-label", `Revoke ${name}`);
  onPress(button, "The token was not revoked", async () => {
    if (!confirm(`Revoke ${name}? Whatever uses it will lose access.`)) return;
    await api(`${PATH}/${encodeURIComponent(id)}`, login, undefined, "DELETE").catch(unlessGone);
    if (element("personal-new").dataset.id === id) forgetNewToken();
    await refresh();
    element("notice").textContent = `Revoked ${name}.`;
  });
  return make("li", about, button);
}

onPress(element("personal-login"), "Signing in failed", async () => {
  if (!provider) return;
  sessionStorage.setItem(RESUME, "");
  await startLogin(provider);
});

onPress(element("personal-make"), "No token was made", async () => {
  const { id, name, token } = await api(PATH, login, {
    name: input("personal-name").value,
    expires_in: Number(input("personal-lifetime").value),
    read_only: input("personal-read-only").checked,
  });
  input("personal-name").value = "";
  input("personal-text").value = token;
  element("personal-new").dataset.id = id;
  element("personal-new-name").textContent = name;
  showStep();
  element("personal-copy").focus();
  // The token exists by now, so a list that is out of date must not read as a failure.
  await refresh().catch(() => {
    element("notice").textContent = "Your token is made, but the list could not be read again.";
  });
});

onPress(element("personal-copy"), "The token was not copied", async () => {
  if (await copy(input("personal-text").value, element("personal-copied"))) return;
  element("personal-copied").textContent = "The browser did not allow copying. Copy the selected text.";
  input("personal-text").select();
});

onPress(element("personal-done"), "The token was not hidden", () => {
  forgetNewToken();
  element(login ? "personal-name" : "personal-login").focus();
});
