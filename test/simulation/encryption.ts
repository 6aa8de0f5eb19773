// Which encryption keys an instance has, and the invariants of an operation whose attempts have different ones.
import { endOf } from './history.ts';
import { senders } from './network.ts';

const KEYS = { old: Buffer.alloc(32, 1), new: Buffer.alloc(32, 2), none: 'none' };
const WITH_BOTH = [
  ['old', 'new'],
  ['new', 'old'],
  ['none', 'old', 'new'],
];
const ANY = [[], ['old'], ['new'], ['none', 'old'], ...WITH_BOTH];

export const drawKeyNames = (random, needsBoth) => random.pick(needsBoth ? WITH_BOTH : ANY);
export const hasBothKeys = ({ keyNames }) => keyNames.includes('old') && keyNames.includes('new');
const firstKeyOf = ({ keyNames: [first] }) => (first === 'none' ? undefined : first);

export function encryptionOptions({ random, isFaulty, count }, { keyNames }) {
  if (keyNames.length === 0) return {};
  count(`instances: keys ${keyNames}`);
  const keys = keyNames.map((name) => KEYS[name]);
  async function fetchKeys() {
    if (!isFaulty() || random.chance(0.9)) return keys;
    count('key functions that failed or were late');
    senders.getStore().hasNoKeys = true;
    if (random.chance(0.5)) throw new Error('the key service failed');
    return new Promise(() => {});
  }
  return { encryptWith: random.chance(0.5) ? keys : fetchKeys };
}

export function createEncryptionRules({ fail, count, historyOf, keyOf, isBound }) {
  const lacks = ({ instance }, name) => name !== undefined && !instance.keyNames.includes(name);

  return {
    runStarted({ id, request }) {
      if (request.hasNoKeys) fail(`run ${id} started although its key function had failed`);
      if (request.entryPoint === 'step' || keyOf(request).sharedWithV02) return;
      for (const step of keyOf(request).stepRuns) {
        if (
          step.recordIsEncrypted &&
          isBound(request, step.endsAt) &&
          lacks(request, firstKeyOf(step.request.instance))
        )
          fail(`run ${id} took the key, but cannot decrypt step run ${step.id}`);
      }
    },

    changed(request, before, after) {
      const { name, instance, entryPoint, run } = request;
      const own = firstKeyOf(instance);
      if (after?.recordId && after.pieces?.N !== '0') {
        if (Boolean(own) !== Boolean(after.bytes) || (own && (after.json || after.brotli)))
          fail(`${name} did not store its result as its first key says`);
        if (own) run.recordIsEncrypted = true;
      }
      if (entryPoint === 'step') return;
      // `claimedWith` has the first key of each attempt that an unfinished item stands for.
      const history = historyOf(request.op.pk);
      const earlier =
        before?.ownerToken && isBound(request, endOf(before)) ? (history.claimedWith ?? []) : [];
      if (earlier.some((key) => lacks(request, key)))
        fail(`${name} changed an operation whose keys it lacks`);
      if (own && earlier.some((key) => key && key !== own))
        count('operations that went on under another key');
      const isSeal = after?.unknownAtMs?.N === '0';
      if (isSeal) return;
      if (after?.paused && !after.steps) {
        if (after.bytes) fail(`${name} named a key on a pause with no steps`);
        history.claimedWith = [];
      } else if (after?.paused && !run) history.claimedWith = request.foundClaimedWith ?? [];
      else if (!after?.paused) {
        request.foundClaimedWith = earlier;
        history.claimedWith = after?.ownerToken ? [...earlier, own] : [];
      }
    },

    gave({ instance }, source) {
      const key = source.recordIsEncrypted ? firstKeyOf(source.request.instance) : undefined;
      if (key && key !== firstKeyOf(instance)) count('results that a later key decrypted');
    },
  };
}
