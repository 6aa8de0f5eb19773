// Sees from outside whether an API is safe to retry. It stops at the first failure: each request is a real write.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { readArguments } from '../arguments.ts';
import { Failure, UsageError } from '../failure.ts';
import { say } from '../terminal.ts';
import { checkCors } from './cors.ts';
import { CURL_OPTIONS, isToken, type Request, requestOf } from './curl.ts';
import { faultOf, whyNotReplayed, whyTurnedDown } from './likely-cause.ts';
import { PATIENCE_MS, type Reply, send } from './send.ts';

const help = `Usage: middy-idempotency-key check URL [-X METHOD] [-H HEADER]... [-d DATA]... [--origin ORIGIN]

Sends REAL WRITES, under keys of its own: a request, its repeat, ten at once under a second key, and the first key
with a changed body. A protected handler runs once for each key. Give it a request that the API accepts, with data
that you can throw away.

  -X, --request METHOD   Default: POST.
  -H, --header HEADER    "Name: value", or @FILE with one on each line.
  -d, --data DATA        The body, or @FILE. --data-raw and --data-binary work as in curl too.
  --origin ORIGIN        Also check CORS for a page there, such as https://app.example.com.
  --key-header NAME      The API's "header" option. Default: Idempotency-Key.`;

const options = {
  ...CURL_OPTIONS,
  origin: { type: 'string' },
  'key-header': { type: 'string', default: 'Idempotency-Key' },
} as const;

const AT_ONCE = 10;
const NOT_FROM_HEADER = 'Likely cause: the key is not taken from the header, or a cache answers for the API.';

export async function check(args: string[]): Promise<void> {
  const parsed = readArguments(args, { help, operand: 'URL', options });
  if (!parsed) return;
  const keyHeader = parsed.values['key-header'];
  if (!isToken(keyHeader)) throw new UsageError('--key-header takes the name of an HTTP header.');
  const origin = originOf(parsed.values.origin);
  const base = requestOf(
    parsed.operand,
    parsed.tokens.filter((token) => token.kind === 'option'),
  );
  if (origin) base.headers.set('origin', [origin]);
  const withNewKey = (): Request => ({
    ...base,
    headers: new Map(base.headers).set(keyHeader.toLowerCase(), [`check-${randomUUID()}`]),
  });

  // Only the origin: a webhook's path or query can be its secret.
  say(`Sending real writes (${base.method}) to ${base.url.origin}, under two new keys.`);
  const request = withNewKey();
  const first = await report('request', () => checkFirst(request));
  const repeat = await report('repeat', () => checkRepeat(request, first.reply, keyHeader));
  await report('ten at once', () => checkAtOnce(withNewKey(), repeat.reply.replayed));
  const reuse = await report('reused key', () => checkReuse(request, first.reply));
  if (origin) {
    await report('CORS', async () => ({
      text: await checkCors(request, origin, [repeat.reply, reuse.reply]),
    }));
  }
}

function originOf(text: string | undefined): string | undefined {
  if (text === undefined) return undefined;
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url?.host) throw new UsageError('--origin takes an origin, such as https://app.example.com.');
  return `${url.protocol}//${url.host}`;
}

async function report<T extends { text: string }>(title: string, run: () => Promise<T>): Promise<T> {
  try {
    const passed = await run();
    say(`ok    ${title}: ${passed.text}`);
    return passed;
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    say(`FAIL  ${title}: ${error.message}`);
    throw new Failure('The check failed, and nothing more was sent.');
  }
}

interface Passed {
  text: string;
  reply: Reply;
}

function expectAnswer(reply: Reply): Reply {
  const fault = faultOf(reply);
  if (fault) throw new Failure(fault);
  return reply;
}

async function checkFirst(request: Request): Promise<Passed> {
  const reply = expectAnswer(await send(request));
  if (reply.replayed) throw new Failure(`a new key got a replay. ${NOT_FROM_HEADER}`);
  // A 4xx is stored and replayed too, so the other checks would pass without one write having been made.
  if (reply.status >= 400) {
    throw new Failure(`${reply.status}, so nothing was shown to work. Likely cause: ${whyTurnedDown(reply)}`);
  }
  return { reply, text: String(reply.status) };
}

async function checkRepeat(request: Request, first: Reply, keyHeader: string): Promise<Passed> {
  const reply = expectAnswer(await send(request));
  const same = reply.hash === first.hash;
  if (reply.replayed) {
    return {
      reply,
      text: `${reply.status}, replayed${same ? '' : ', but changed, which only storeAs should do'}`,
    };
  }
  // A result with no statusCode is replayed unmarked, but a handler that ran twice may give the same answer too.
  // A refusal of the reused key tells them apart: it shows that the key has a record.
  if (same) {
    const reuse = await send({ ...request, body: changedBodiesOf(request)[1] });
    if (isReuseRefusal(reuse))
      return { reply, text: `${reply.status}, replayed, but with no Idempotent-Replayed header` };
  }
  throw new Failure(`${reply.status}, not a replay. Likely cause: ${whyNotReplayed(first, keyHeader)}`);
}

async function checkAtOnce(request: Request, marked: boolean): Promise<{ text: string }> {
  const giveUpAt = performance.now() + PATIENCE_MS;
  const sendUntilAnswered = async (): Promise<Reply> => {
    for (;;) {
      const reply = await send(request);
      const waiting = reply.status === 429 || reply.code === 'idempotency_request_in_progress';
      if (!waiting || performance.now() > giveUpAt) return reply;
      await sleep(1000);
    }
  };
  const replies = (await Promise.all(Array.from({ length: AT_ONCE }, sendUntilAnswered))).map(expectAnswer);
  const replays = marked ? replies.filter((reply) => reply.replayed) : replies;
  const runs = marked ? AT_ONCE - replays.length : 1;
  if (runs === 0) throw new Failure(`a new key got only replays. ${NOT_FROM_HEADER}`);
  if (runs > 1 || new Set(replays.map((reply) => reply.hash)).size > 1) {
    throw new Failure(
      `${runs > 1 ? `${runs} of them ran` : 'they got different answers'}. Likely cause: concurrency is 'race' or ` +
        "'optimistic' without commit, the instances have different tables, or this answer is not stored.",
    );
  }
  return {
    text: `${replays[0]?.status}, ${marked ? `one ran and ${replays.length} were replayed` : 'all the same'}`,
  };
}

async function checkReuse(request: Request, first: Reply): Promise<Passed> {
  for (const body of changedBodiesOf(request)) {
    const reply = await send({ ...request, body });
    if (isReuseRefusal(reply)) return { reply, text: `${reply.status}, refused` };
    if (reply.replayed || reply.hash === first.hash) continue;
    throw new Failure(
      faultOf(reply) ??
        `${reply.status}, not the refusal. Likely cause: something answers before the middleware, or the key is not kept.`,
    );
  }
  throw new Failure(
    'a changed body got the replay. Likely cause: the "fingerprint" option leaves the change out.',
  );
}

/** `formatRefusal` may change the status and leave the code out, but not X-Should-Retry. */
function isReuseRefusal({ status, code, headers, replayed }: Reply): boolean {
  if (code) return code === 'idempotency_key_reused';
  return !replayed && [400, 409, 412, 422].includes(status) && headers['x-should-retry'] === 'false';
}

/** First a change that a gateway's validator lets through, and then one that counts where JSON is compared by meaning. */
function changedBodiesOf({ body }: Request): [Buffer, Buffer] {
  const text = body.toString('latin1');
  const withMember = text.replace(/^\s*\{(\s*\})?/, (_, end) => `{"idempotencyCheck":true${end ?? ','}`);
  return [
    Buffer.from(`${text} `, 'latin1'),
    Buffer.from(withMember === text ? `x${text}` : withMember, 'latin1'),
  ];
}
