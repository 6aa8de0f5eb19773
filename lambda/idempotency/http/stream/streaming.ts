// `wrap` for a handler from `awslambda.streamifyResponse`.
//
// The handler has succeeded once its promise has resolved and its stream has ended. Its bytes go to the caller at
// once, but its end only when the key is settled, so a caller that has seen the end can count on the record.
import type { LambdaContext } from '../../handler/context.ts';
import { setupError, type Unspecified } from '../../handler/options.ts';
import { callChain } from '../../handler/run/enclosing.ts';
import type { Result } from '../../handler/run/result.ts';
import { log } from '../../protocol/log.ts';
import type { Admitted } from '../gate.ts';
import { contextFor, createEntrance, lambdaSettingsOf } from '../lambda/entrance.ts';
import type { IdempotencyOptions } from '../options.ts';
import type { HttpRun } from '../policy.ts';
import { StreamPolicy } from '../stream-policy.ts';
import { warnIfInStep } from '../warnings.ts';
import { StreamRecorder } from './recorder.ts';
import { HIGH_WATER_MARK, type RuntimeStream, STREAMING, sendWhole } from './runtime.ts';

/** A duplicate is usually a caller that has reconnected. It is answered before a gateway's 30 s of silence are up. */
const WAIT_MS = 25_000;
/** The longest that the end waits for a handler that goes on working. */
const END_DELAY_MS = 250;

export function wrapStreaming(
  handler: (...args: Unspecified[]) => unknown,
  options: IdempotencyOptions | undefined,
): (event: unknown, stream: RuntimeStream, context?: LambdaContext) => Promise<unknown> {
  const settings = lambdaSettingsOf(options);
  settings.waitMs = options?.waitMs ?? WAIT_MS;
  // Without a claim, the loser of a race would have sent its own bytes before it knew.
  if (!['wait', 'reject'].includes(settings.concurrency))
    throw setupError(`a streaming handler cannot use concurrency: '${settings.concurrency}'.`);
  const admit = createEntrance(settings);

  async function wrapped(this: unknown, event: unknown, stream: RuntimeStream, context: LambdaContext = {}) {
    const policy = new StreamPolicy(settings, event);
    if (policy.outer?.isOpen && policy.outer.identity.key)
      throw setupError('a streaming wrap cannot run inside another wrap. Keep the outer one.');
    if (!stream?.write) throw setupError('a streaming handler needs a stream. In a test, use callStreaming.');
    const admitted = await admit(policy, context);
    if ('response' in admitted) return sendWhole(stream, admitted);
    const own = contextFor(admitted, context);
    const call = async (given: RuntimeStream): Promise<unknown> => handler.call(this, event, given, own);
    return (admitted.kind === 'keyed' ? record : passThrough)(call, stream, admitted);
  }
  return Object.assign(wrapped, {
    [STREAMING]: Reflect.get(handler, STREAMING),
    [HIGH_WATER_MARK]: Reflect.get(handler, HIGH_WATER_MARK),
  });
}

type Call = (stream: RuntimeStream) => Promise<unknown>;

async function record(call: Call, stream: RuntimeStream, { run, close }: Admitted): Promise<unknown> {
  const recorder = new StreamRecorder(stream, () => warnIfInStep(run));
  const ended = recorder.finished();
  let returned: unknown;
  let result: Result | undefined;
  let endTimer: ReturnType<typeof setTimeout> | undefined;
  ended.then(
    () => {
      if (!result) endTimer = setTimeout(() => recorder.passEnd(), END_DELAY_MS);
    },
    // A destroyed stream counts only once the promise has settled, since the handler may still be at work.
    () => {},
  );
  try {
    returned = await callChain.run(run, call, recorder);
    await ended;
    result = recorder.failure ? { error: recorder.failure } : { value: recorder.response() };
  } catch (error) {
    result = { error };
  }
  // Nothing that the handler left running may send bytes, or the end, while the key is being settled.
  recorder.detach();
  clearTimeout(endTimer);
  if ('value' in result && !recorder.hasPrelude) warnIfRestApi(run);

  const reply = await close(result);
  // This stops a source that is still being piped. A step that has outlasted the wait may yet store its result.
  if (!run.steps.isAnyRunning) recorder.destroy();
  if (reply && !recorder.hasSent) return sendWhole(stream, reply);
  // The runtime breaks the stream for a rejection. If its stream were destroyed, it would end the process.
  if ('error' in result) throw result.error;
  if (reply) throw new Error('The request was refused after its stream had begun.');
  recorder.passEnd();
  return returned;
}

/** A Function URL needs no prelude. Its events have a `version`, and a REST API's have none. */
function warnIfRestApi({ policy, engine, logFields }: HttpRun): void {
  const { httpMethod, version, requestContext } = Object(policy.source);
  if (!httpMethod || version || requestContext?.elb || !engine.isFirstWarning('no prelude')) return;
  const message =
    'The stream has no prelude, so a REST API answers 500; give it a status with awslambda.HttpResponseStream.from';
  log('warn', message, logFields);
}

async function passThrough(call: Call, stream: RuntimeStream, { close }: Admitted): Promise<unknown> {
  const end = (): Promise<unknown> => close({ value: undefined });
  const value = await call(stream).catch(async (error: unknown) => {
    await close({ error });
    throw error;
  });
  // As with a key, steps may start for as long as the stream is open.
  if (stream.writableEnded === false) stream.once('finish', end);
  else await end();
  return value;
}
