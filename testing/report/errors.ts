// Why a crash test could not be carried out.

export function notProtected(reason: string): Error {
  return new Error(
    `crashTest cannot check this handler, because it was not protected: ${reason}. invoke must pass its key and ` +
      'its context to a handler made by wrap, idempotency or once. For an app with the middleware, call ' +
      "Hono's app.request(path, init, { lambdaContext: context }), or serverless-http's handler(event, context).",
  );
}

export function tableFailed(cause: unknown): Error {
  return new Error(
    `crashTest cannot check this handler, because a call to DynamoDB ended with ${describeError(cause)}. Check that ` +
      'the local database is running, and has each table that the handler uses.',
    { cause },
  );
}

export function describeError(error: unknown): string {
  const { name, message, code } = Object(error);
  return name ? `${name}: ${message || code}` : String(error);
}
