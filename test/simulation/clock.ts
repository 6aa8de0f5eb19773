// Simulated time. The code under test is unchanged: the clocks and timers that it uses are replaced, in
// this whole process. Events run one at a time, so every timer is known to belong to `current`.
import { syncBuiltinESMExports } from 'node:module';
import timers from 'node:timers';

export const EPOCH_MS = 1_800_000_000_000;

export function installClock(random) {
  // Latest first, so that the next event is popped from the end.
  const queue = [];

  const clock = {
    now: 0,
    /** The instance whose code is running, if any. */
    current: undefined,
    after(delayMs, instance, action) {
      const event = { at: clock.now + delayMs, instance, action };
      let index = queue.length;
      while (index > 0 && queue[index - 1].at <= event.at) index--;
      queue.splice(index, 0, event);
      return event;
    },
    /** `interrupt(instance)` may freeze or kill an instance, each time that it is about to take a step. */
    async run(interrupt) {
      for (let event = queue.pop(); event; event = queue.pop()) {
        const { instance } = event;
        if (event.cancelled || instance?.dead) continue;
        clock.now = event.at;
        clock.current = instance;
        if (instance && clock.now >= instance.frozenUntil) interrupt(instance);
        if (instance?.dead) continue;
        if (clock.now < instance?.frozenUntil) {
          clock.after(instance.frozenUntil - clock.now, instance, () => event.cancelled || event.action());
          continue;
        }
        event.action();
        // Lets the instance's promises run until it waits for something again.
        if (instance) await new Promise(setImmediate);
      }
    },
  };

  Date.now = () => EPOCH_MS + Math.floor(clock.now) + (clock.current?.skewMs ?? 0);
  performance.now = () => clock.now;
  Math.random = random.next;
  globalThis.setTimeout = timers.setTimeout = (callback, ms) => {
    const instance = clock.current;
    const event = clock.after(Math.max(1, ms), instance, () => instance.pending.delete(event) && callback());
    instance.pending.add(event);
    event.unref = () => event;
    return event;
  };
  globalThis.clearTimeout = (event) => {
    if (!event) return;
    event.cancelled = true;
    event.instance.pending.delete(event);
  };
  syncBuiltinESMExports();
  return clock;
}
