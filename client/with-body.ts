/** Gives a response that differs from `response` only in its body. */
export function withBody(response: Response, body: ReadableStream<Uint8Array>): Response {
  const { url, redirected, type } = response;
  return Object.defineProperties(new Response(body, response), {
    url: { value: url },
    redirected: { value: redirected },
    type: { value: type },
  });
}
