// The time limit on one call. A client has few sockets, and queues the calls that find none free. Waiting in a
// queue that moves is not silence from DynamoDB, so a call's clock starts again while those ahead are answered.
import type { DynamoDBClient } from '@aws-sdk/client-dynamodb';

/** How many of one client's calls were sent, have ended in any way, and have ended with DynamoDB's verdict. */
interface Queue {
  sent: number;
  ended: number;
  answered: number;
}

export interface TimeLimits {
  /** The longest silence. */
  limitMs: number;
  /** How much longer the call may take in all, however well its queue moves. */
  spareMs(): number;
  /** Is told of each stretch of time that turned out to be spent in the queue. */
  onQueued(ms: number): void;
}

/** How often a call looks at its queue. Silence is counted in these, so a blocked event loop adds only one. */
const TICK_MS = 250;
const VERDICTS = /^(ConditionalCheckFailed|TransactionCanceled)Exception$/;
const NETWORK_ADVICE = 'If it never does, check the network: in a VPC, it needs a gateway endpoint or NAT';

const queues = new WeakMap<DynamoDBClient, Queue>();

/** It rejects on its own as well as aborting, since the SDK ignores the signal while it gets credentials. */
export async function withTimeout<T>(
  client: DynamoDBClient,
  { limitMs, spareMs, onQueued }: TimeLimits,
  call: (abortSignal: AbortSignal) => Promise<T>,
): Promise<T> {
  const queue = queues.get(client) ?? { sent: 0, ended: 0, answered: 0 };
  queues.set(client, queue);
  const place = queue.sent++;
  const controller = new AbortController();
  let timer: ReturnType<typeof setTimeout> | undefined;

  function watch(giveUp: (error: Error) => void, waitedMs: number, silentMs: number): void {
    const { ended, answered } = queue;
    const mayBeQueued = ended < place;
    let tickMs = Math.min(limitMs - silentMs, mayBeQueued ? TICK_MS : Infinity);
    if (waitedMs + tickMs > limitMs) tickMs = Math.min(tickMs, Math.max(limitMs - waitedMs, spareMs()));
    if (tickMs <= 0) {
      const message = `DynamoDB did not answer in ${limitMs} ms. ${NETWORK_ADVICE}`;
      giveUp(Object.assign(new Error(message), { name: 'TimeoutError' }));
      controller.abort();
      return;
    }
    timer = setTimeout(() => {
      const moved = mayBeQueued && queue.answered > answered;
      if (moved) onQueued(silentMs + tickMs);
      watch(giveUp, waitedMs + tickMs, moved ? 0 : silentMs + tickMs);
    }, tickMs);
  }

  try {
    const output = await new Promise<T>((resolve, reject) => {
      watch(reject, 0, 0);
      call(controller.signal).then(resolve, reject);
    });
    queue.answered++;
    return output;
  } catch (error) {
    if (VERDICTS.test(Object(error).name)) queue.answered++;
    throw error;
  } finally {
    queue.ended++;
    clearTimeout(timer);
  }
}
