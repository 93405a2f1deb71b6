// Talks to the controller. The token lasts as long as the tab, and is never put in a URL or a cookie.

export class Refusal extends Error {
  constructor(status, { error, standby }) {
    super(error);
    Object.assign(this, { status, standby });
  }
}

export const setToken = (token) => sessionStorage.setItem("token", token);
export const hasToken = () => sessionStorage.getItem("token") !== null;

export async function call(path, body) {
  const headers = { "Content-Type": "application/json" };
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem("token").replace(/[^!-~]/g, "?")}`;
  const request = body ? { method: "POST", body: JSON.stringify(body) } : { signal: AbortSignal.timeout(path === "network" ? 60000 : 4000) };
  const response = await fetch(`console/api/${path}`, { headers, ...request });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(response.status, answer);
  return answer;
}
