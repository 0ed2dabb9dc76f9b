// The steps that all changes share: ask for confirmation, send the request, and show the outcome.

import { send } from "./api.js";
import { $, setAttribute, setText } from "./dom.js";
import { parseEntry } from "./format.js";

const SHOW_ACCEPTED_MS = 4000;
const CONFIRM_TIMEOUT_MS = 60_000; // then the dialog cancels itself, because the plant's state may have changed
const dialog = $("#confirm");
const outcome = $("#outcome");
let hideTimer;

// A refusal stays until it is dismissed or the next change is made.
function showOutcome(text, refused) {
  clearTimeout(hideTimer);
  outcome.hidden = false;
  outcome.classList.toggle("refused", refused);
  $("button", outcome).hidden = !refused;
  setText($("p", outcome), text);
  if (!refused) hideTimer = setTimeout(() => (outcome.hidden = true), SHOW_ACCEPTED_MS);
}

$("button", outcome).addEventListener("click", () => (outcome.hidden = true));

// Show the confirmation dialog. The promise resolves to whether the operator confirmed.
export function confirmed(title, change, detail = "") {
  setText($("#confirm-title"), title);
  setText($("#confirm-change"), change);
  setText($("#confirm-detail"), detail);
  dialog.returnValue = "";
  dialog.showModal();
  const cancelTimer = setTimeout(() => dialog.close(""), CONFIRM_TIMEOUT_MS);
  return new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true })).then(() => {
    clearTimeout(cancelTimer);
    return dialog.returnValue === "yes";
  });
}

// Send a change and show its outcome, which names the change as `what`. Returns whether it was accepted.
export async function command(what, method, path, body = {}) {
  try {
    await send(method, path, body);
    showOutcome(`${what}: accepted`, false);
    return true;
  } catch (error) {
    const outcomeUnknown = error.status === 0 || error.status >= 500;
    showOutcome(`${what} ${outcomeUnknown ? "was not confirmed" : "was refused"}: ${error.message}.`, true);
    return false;
  }
}

// Return the number in an input field, in the tag's display unit. If it is not valid, show why and return null.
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
