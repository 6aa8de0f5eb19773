// Mocks of two outside services. They live in the test's own process, so they outlive every worker.
import { randomInt, randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { listen } from '../../../local/listen.ts';

/**
 * Each POST adds its body to `effects`, under a new id. With `takesKeys`, a repeat of an `Idempotency-Key`
 * gets the first one's id and adds nothing.
 */
export async function startService({ takesKeys }) {
  const effects = [];
  const byKey = new Map();
  const server = createServer(async (request, response) => {
    const body = await json(request).catch(() => undefined);
    if (!body) return; // The worker died while it was sending.
    const key = takesKeys ? request.headers['idempotency-key'] : undefined;
    let effect = byKey.get(key);
    if (!effect) {
      effect = { ...body, id: randomUUID() };
      effects.push(effect);
      if (key) byKey.set(key, effect);
    }
    // The effect has happened and the worker does not know yet: the worst time to die, so it is drawn out.
    await sleep(randomInt(40));
    response.end(JSON.stringify({ id: effect.id }));
  });
  return {
    url: `http://127.0.0.1:${await listen(server, 0)}`,
    effects,
    stop: () => server.close().closeAllConnections(),
  };
}
