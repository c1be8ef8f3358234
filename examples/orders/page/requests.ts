// Calls the example's server.

/** Rejects with words that can be shown. */
export async function request<Answer = void>(method: string, path: string, body?: object): Promise<Answer> {
  const response = await fetch(`/api/${path}`, { method, body: body && JSON.stringify(body) }).catch(() => {
    throw new Error("The server does not answer. Is npm start still running?");
  });
  const answer = response.status === 204 ? undefined : await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}
