// Every change takes one path: confirm it, send it, and show what became of it.

import { send } from "./api.js";
import { $, setAttribute, setText } from "./dom.js";
import { parseEntry } from "./format.js";

const ACCEPTED_SHOWS_MS = 4000;
const QUESTION_LASTS_MS = 60_000; // a question left open is about a plant that has moved on
const dialog = $("#confirm");
const outcome = $("#outcome");
let hiding;

// A refusal stays until it is dismissed or the next change is made.
function showOutcome(text, refused) {
  clearTimeout(hiding);
  outcome.hidden = false;
  outcome.classList.toggle("refused", refused);
  $("button", outcome).hidden = !refused;
  setText($("p", outcome), text);
  if (!refused) hiding = setTimeout(() => (outcome.hidden = true), ACCEPTED_SHOWS_MS);
}

$("button", outcome).addEventListener("click", () => (outcome.hidden = true));

export function confirmed(title, change, detail = "") {
  setText($("#confirm-title"), title);
  setText($("#confirm-change"), change);
  setText($("#confirm-detail"), detail);
  dialog.returnValue = "";
  dialog.showModal();
  const lapse = setTimeout(() => dialog.close(""), QUESTION_LASTS_MS);
  return new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true })).then(() => {
    clearTimeout(lapse);
    return dialog.returnValue === "yes";
  });
}

export async function command(what, method, path, body = {}) {
  try {
    await send(method, path, body);
    showOutcome(`${what}: accepted`, false);
    return true;
  } catch (error) {
    const unsure = error.status === 0 || error.status >= 500;
    showOutcome(`${what} ${unsure ? "was not confirmed" : "was refused"}: ${error.message}.`, true);
    return false;
  }
}

// The number in an input, or null after telling the operator what is wrong with it.
export function readEntry(input, tag, what) {
  try {
    const value = parseEntry(tag, input.value);
    setAttribute(input, "aria-invalid", null);
    return value;
  } catch (error) {
    setAttribute(input, "aria-invalid", true);
    showOutcome(`${what} was refused: ${error.message}.`, true);
    return null;
  }
}
