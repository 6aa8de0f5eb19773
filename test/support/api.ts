export const AGENT = { handle: 'support', name: 'Support', instructions: 'Answer politely.' };

/** A caller of the sample API. A body that is not text or bytes is sent as JSON. */
export function caller(url, apiKey) {
  return async (method, path = '', body = undefined, key = undefined) => {
    const response = await fetch(`${url}/api/v1/agents${path}`, {
      method,
      headers: {
        'Content-Type': 'application/json',
        ...(apiKey && { Authorization: `Bearer ${apiKey}` }),
        ...(key && { 'Idempotency-Key': key }),
      },
      body: typeof body === 'string' || ArrayBuffer.isView(body) ? body : JSON.stringify(body),
    });
    const text = await response.text();
    const replayed = response.headers.get('Idempotent-Replayed') === 'true';
    return { status: response.status, replayed, body: text ? JSON.parse(text) : undefined };
  };
}
