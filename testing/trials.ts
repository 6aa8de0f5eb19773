// Everything that is done to an operation. Each trial ends with the final answer of each of its callers.
import { randomUUID } from 'node:crypto';
import type { Answer } from './answer.ts';
import type { Caller } from './caller.ts';
import type { CleanRun } from './clean-run.ts';
import { type Fault, momentOf, SENT_AGAIN, SENT_TWICE } from './moments.ts';
import type { Call, Trace } from './trace.ts';

export interface Trial {
  moment: string;
  /** Absent if nothing goes wrong with a call. */
  at?: { fault: Fault; call: Call };
  run(caller: Caller): Promise<Answer[]>;
}

const FAULTS: Fault[] = ['crash before', 'crash after', 'lost reply'];

export function trialsOf(clean: CleanRun): Trial[] {
  return [
    // First, because a short `ttlSeconds` may soon forget the key.
    { moment: SENT_AGAIN, run: (caller) => sendAgain(caller, clean.key) },
    ...clean.trace.calls.flatMap((call) => FAULTS.map((fault) => faultTrial(clean, call, fault))),
    { moment: SENT_TWICE, run: sendTwice },
  ];
}

function faultTrial({ trace, steady }: CleanRun, call: Call, fault: Fault): Trial {
  const moment = momentOf(fault, call, trace.subjects);
  const id = trace.idOf(call, steady);
  return {
    moment,
    at: { fault, call },
    async run(caller) {
      const key = randomUUID();
      let isReached = false;
      const faultAt = (made: Call, own: Trace): Fault | undefined => {
        if (made.kind !== call.kind || own.idOf(made, steady) !== id) return undefined;
        isReached = true;
        return fault;
      };
      const { ending } = await caller.attempt(key, { faultAt });
      // How often a duplicate looks at its key depends on timing.
      if (!isReached && call.kind !== 'read')
        throw new Error(
          `crashTest cannot check this handler, because it did not take the clean run's path with a new key: it ` +
            `never came to the moment ${momentOf('crash before', call, trace.subjects)}. Make it take one path.`,
        );
      return [await caller.finish(key, ending)];
    },
  };
}

async function sendAgain(caller: Caller, key: string): Promise<Answer[]> {
  const { ending } = await caller.attempt(key);
  return [await caller.finish(key, ending)];
}

/** Neither copy hears from DynamoDB until both have called it, so they overlap however quick the handler is. */
async function sendTwice(caller: Caller): Promise<Answer[]> {
  const key = randomUUID();
  const arrivals: (() => void)[] = [];
  const bothHaveCalled = Promise.all([0, 1].map(() => new Promise<void>((arrive) => arrivals.push(arrive))));
  const copies = arrivals.map((arrive) => {
    const holdReply = (): Promise<unknown> => {
      arrive();
      return bothHaveCalled;
    };
    return caller.attempt(key, { holdReply }).finally(arrive);
  });
  // If one fails, the other must not be left running.
  await Promise.allSettled(copies);
  const answers: Answer[] = [];
  for (const { ending } of await Promise.all(copies)) answers.push(await caller.finish(key, ending));
  return answers;
}
