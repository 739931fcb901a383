// Calling the endpoints under /api/authz/.

/** @typedef {import("./login.js").Login} Login */

export const BASE = `${location.origin}/api/authz/`;
const TIMEOUT_MS = 20_000;

export class Refusal extends Error {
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
export async function api(path, login, json, method = json ? "POST" : "GET") {
  const { ok, status, body } = await fetchJson(new URL(path, BASE), {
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
export async function fetchJson(url, options) {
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

/**
 * Another tab, or an operator, may have been quicker to remove something.
 * @param {unknown} error
 */
export function unlessGone(error) {
  if (!(error instanceof Refusal && error.code === "not_found")) throw error;
}
