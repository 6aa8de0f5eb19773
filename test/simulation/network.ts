// The link from an instance to the simulated store, as a client with the SDK's `send`.
import { AsyncLocalStorage } from 'node:async_hooks';
import { sdkError } from './memory-dynamodb.ts';

/** The request on whose behalf the running code sends its calls. */
export const senders = new AsyncLocalStorage();

const FAULTS = [
  'lost reply',
  'late',
  'twice',
  'hang',
  'slow reply',
  'throttle',
  'expired signature',
  '500',
  '500 after',
  'conflict',
  'no item',
];

function busy(command, name, Code) {
  const actions = command.input.TransactItems;
  if (!actions) return sdkError(name, 400);
  const CancellationReasons = actions.map((_, index) => ({ Code: index === 0 ? Code : 'None' }));
  return sdkError('TransactionCanceledException', 400, { CancellationReasons });
}

const pkOf = ({ Item, Key }) => (Item ?? Key)?.pk.S.slice(0, 12) ?? '';

export function connect(world, instance) {
  const { clock, random, database, count } = world;
  const broken = () => ({ error: sdkError('TimeoutError', undefined, { code: 'ECONNRESET' }) });

  function apply(command, sender) {
    try {
      return { output: database.apply(command, sender) };
    } catch (error) {
      if (!error.$metadata) throw error;
      return { error };
    }
  }

  /** What the caller gets back, if anything. */
  function serve(command, sender, fault) {
    if (fault === 'hang') return undefined;
    if (fault === 'throttle') return { error: busy(command, 'ThrottlingException', 'ThrottlingError') };
    if (fault === 'conflict')
      return { error: busy(command, 'TransactionConflictException', 'TransactionConflict') };
    if (fault === 'expired signature')
      return { error: sdkError('InvalidSignatureException', 400, { message: 'Signature expired' }) };
    if (fault === '500') return { error: sdkError('InternalServerError', 500) };
    if (fault === 'late') {
      clock.after(random.between(1, random.pick([200, 5000, 40_000])), undefined, () =>
        apply(command, sender),
      );
      return broken();
    }
    const reply = apply(command, sender);
    if (fault === 'lost reply') return broken();
    if (fault === '500 after') return { error: sdkError('InternalServerError', 500) };
    if (fault === 'no item' && reply.error) reply.error.Item = undefined;
    if (fault !== 'twice') return reply;
    const second = apply(command, sender);
    if (second.error) second.error.$metadata.attempts = 2;
    return second;
  }

  const send = (command, { abortSignal }) =>
    new Promise((resolve, reject) => {
      const call = {};
      const sender = senders.getStore();
      instance.pending.add(call);
      abortSignal.addEventListener('abort', () => {
        instance.pending.delete(call);
        reject(sdkError('AbortError'));
      });
      const fault = world.nextFault(FAULTS);
      if (fault) {
        count(`fault: ${fault}`);
        sender.troubled = true;
      }
      clock.after(random.between(1, 12), undefined, () => {
        const reply = serve(command, sender, fault);
        world.trace(
          () =>
            `${sender.name} ${command.constructor.name} ${pkOf(command.input)} ${fault ?? ''} -> ${reply?.error?.name ?? (reply ? 'ok' : 'silence')}`,
        );
        if (!reply) return;
        clock.after(random.between(1, fault === 'slow reply' ? 6000 : 12), instance, () => {
          instance.pending.delete(call);
          if (reply.error) reject(reply.error);
          else resolve(reply.output);
        });
      });
    });
  return { send };
}
