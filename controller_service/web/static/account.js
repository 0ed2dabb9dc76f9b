// The user's session: signing in and out.

import { get, send, setToken } from "./api.js";
import { $, setText } from "./dom.js";
import { words } from "./format.js";

const ROLES = ["viewer", "operator", "engineer"];
const dialog = $("#login");
const form = $("form", dialog);
let session = { user: null, role: null, sign_in: false };

// Whether the user has at least this role.
export const may = (role) => ROLES.indexOf(session.role) >= ROLES.indexOf(role);
// The text that says why the user cannot operate.
export const whyNot = () => (session.sign_in && !session.user ? "Sign in to operate" : "View only");

export async function refreshSession() {
  session = await get("session");
  setText($("#user"), session.user ? `${session.user} (${session.role})` : words(session.role));
  setText($("#sign"), session.user ? "Sign out" : "Sign in");
  $("#sign").hidden = !session.sign_in;
}

function askToSignIn(problem = "") {
  if (dialog.open) return;
  setText($(".problem", form), problem);
  dialog.showModal();
}

// Called when the server rejects the token. The page still shows the plant, as it does for an anonymous user.
export function onSessionEnded() {
  setToken(null);
  askToSignIn("The session has ended. Sign in again.");
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    setToken((await send("POST", "session", Object.fromEntries(new FormData(form)))).token);
    await refreshSession();
    dialog.close();
  } catch (error) {
    setText($(".problem", form), `Not signed in: ${error.message}.`);
    form.elements.password.select();
  }
});
dialog.addEventListener("close", () => form.reset());
$("[type=button]", form).addEventListener("click", () => dialog.close());

$("#sign").addEventListener("click", async () => {
  if (!session.user) return askToSignIn();
  await send("DELETE", "session").catch(() => {}); // even if this fails, removing the token signs this tab out
  setToken(null);
  location.reload();
});
