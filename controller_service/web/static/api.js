// The JSON API. The token lives in this tab alone and is never sent by the browser on its own, unlike a cookie.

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

// Wrap a panel's own request: one at a time, at most one in each period, and none while the tab is hidden.
// A failed one is only tried again, because the state's poll already tells the operator.
export function atMostEvery(periodMs, refresh) {
  let busy = false;
  let last = -Infinity;
  return async ({ now = false } = {}) => {
    if (busy || document.hidden || (!now && performance.now() - last < periodMs)) return;
    [busy, last] = [true, performance.now()];
    try {
      await refresh();
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
    } finally {
      busy = false;
    }
  };
}
