// Calls to the admin API, with the key that this tab keeps or else the cookie of a sign-in.

const KEY = "resetd-key";
const HEADERS = { "Content-Type": "application/json", "X-Resetd-Console": "1" };

/** Who is signed in: `operator`, `role` and `actions`. */
export const session = {};
export const hasKey = () => sessionStorage.getItem(KEY) !== null;
export const keepKey = (key) => sessionStorage.setItem(KEY, key.replace(/[^!-~]/g, ""));
export const dropKey = () => sessionStorage.removeItem(KEY);

export async function call(path, body) {
  const response = await fetch(`v1/${path}`, {
    method: body ? "POST" : "GET",
    headers: hasKey() ? { ...HEADERS, Authorization: `Bearer ${sessionStorage.getItem(KEY)}` } : HEADERS,
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(["overview", "session"].includes(path) ? 10_000 : 300_000),
  });
  const answer = await response.json().catch(() => ({ detail: `The server answered ${response.status}.` }));
  if (response.status === 401 && session.role) dispatchEvent(new Event("signed-out"));
  if (!response.ok) throw Object.assign(new Error(answer.detail), { status: response.status });
  return answer;
}

export async function signOut() {
  dropKey();
  await fetch("oidc/sign-out", { method: "POST", headers: HEADERS });
}
