// What the parts of the page share. What comes from outside is only ever inserted as text.

import { Refusal } from "./api.js";

/** @type {(refusal: Refusal) => void} */
let refusalHandler = () => {};

/** @param {string} id */
export const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
export const input = (id) => /** @type {HTMLInputElement} */ (element(id));

/**
 * @param {string} name
 * @param {...(Node | string)} children
 */
export function make(name, ...children) {
  const made = document.createElement(name);
  made.append(...children);
  return made;
}

/** @param {string} text */
export const tag = (text) => Object.assign(make("span", text), { className: "tag" });

/** @param {Date} date */
export const readable = (date) => date.toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

/** @param {string} text */
export const hint = (text) => Object.assign(make("span", text), { className: "hint" });

/** @param {typeof refusalHandler} handler Runs before a refusal is explained. */
export function onRefusal(handler) {
  refusalHandler = handler;
}

/**
 * Do something for the user, and explain it if it fails.
 * @param {string} title What to call a failure.
 * @param {() => Promise<void> | void} action
 */
export async function explaining(title, action) {
  element("problem").hidden = true;
  element("notice").textContent = "";
  try {
    await action();
  } catch (error) {
    const refusal = error instanceof Refusal ? error : null;
    if (refusal) refusalHandler(refusal);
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
export function onPress(button, title, action) {
  button.addEventListener("click", async (event) => {
    if (button.closest("form")?.reportValidity() === false) return;
    event.preventDefault();
    button.toggleAttribute("disabled", true);
    await explaining(title, action);
    button.toggleAttribute("disabled", false);
    if (document.activeElement === document.body) button.focus();
  });
}

/**
 * @param {string} text
 * @param {HTMLElement} status Says so for a moment.
 * @returns {Promise<boolean>} Whether the browser allowed it.
 */
export async function copy(text, status) {
  try {
    await navigator.clipboard.writeText(text);
  } catch {
    return false;
  }
  status.textContent = "Copied";
  setTimeout(() => status.replaceChildren(), 4000);
  return true;
}
