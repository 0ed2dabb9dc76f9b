// The client of the JSON API. The token is stored for this tab only. Unlike a cookie, it is never sent automatically.

const TOKEN = "surgeline.token";
const READ_TIMEOUT_MS = 4000;
const WRITE_TIMEOUT_MS = 10_000;

export class ApiError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status; // 0 if there was no answer
  }
}

const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => (token ? sessionStorage.setItem(TOKEN, token) : sessionStorage.removeItem(TOKEN));

// Send a request to a path under api/v1/, and return the response's JSON. Throws ApiError.
export async function send(method, path, body) {
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {};
  if (body) headers["Content-Type"] = "application/json";
  const signal = AbortSignal.timeout(method === "GET" ? READ_TIMEOUT_MS : WRITE_TIMEOUT_MS);
  let response, answer;
  try {
    response = await fetch(`api/v1/${path}`, { method, headers, signal, body: body && JSON.stringify(body) });
    answer = await response.json();
  } catch {
    throw new ApiError("the controller does not answer", 0);
  }
  if (!response.ok) throw new ApiError(answer.error, response.status);
  return answer;
}

export const get = (path) => send("GET", path);

// Limit the calls of `refresh`: one at a time, at most one in each period, and none while the tab is hidden.
// `{ now: true }` ignores the period. An ApiError is not shown, because the poll in main.js already reports the failure.
export function atMostEvery(periodMs, refresh) {
  let busy = false;
  let last = -Infinity;
  return async ({ now = false } = {}) => {
    if (busy || document.hidden || (!now && performance.now() - last < periodMs)) return;
    busy = true;
    last = performance.now();
    try {
      await refresh();
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
    } finally {
      busy = false;
    }
  };
}
