// A protected route inside a protected router. The route would wait for ever on the router's claim, so it
// stands aside. A shared context cannot show that one call is inside another; the async call chain does.
import { AsyncLocalStorage } from 'node:async_hooks';
import { type LambdaContext, scopes, shared } from '../handler/context.ts';
import type { Engine } from '../handler/engine.ts';
import { mistake } from '../handler/options.ts';
import type { Scope } from '../handler/scope.ts';
import type { Settings } from './options.ts';

/** A keyed request whose handler is running. */
export interface Holder {
  scope: Scope;
  event: unknown;
  context: LambdaContext;
  outer: Holder | undefined;
}

export const holders: AsyncLocalStorage<Holder> = shared('holders', () => new AsyncLocalStorage());

/** Whether a request further out already protects this one. If so, the helpers find it from `context` too. */
export function standsAside(
  engine: Engine<Settings>,
  pk: string,
  event: unknown,
  context: LambdaContext,
): boolean {
  for (let holder = holders.getStore(); holder; holder = holder.outer) {
    const { scope } = holder;
    const held = scope.run?.attempt;
    if (scope.ended || held?.pk !== pk || held.table.name !== engine.tableName()) continue;
    if (isAnotherInvocation(holder, event, context)) continue;
    if (engine.mode.atMostOnce && !held.mode.atMostOnce) throw onlyOne('inner', 'atMostOnce');
    if (engine.settings.storeAs && !scope.storeAs) throw onlyOne('inner', 'storeAs');
    // An outer request with no claim keeps no duplicate out, so this one keeps its claim and writes the record.
    if (engine.mode.opensWith === 'claim' && held.mode.opensWith !== 'claim') {
      if (scope.storeAs && !engine.settings.storeAs) throw onlyOne('outer', 'storeAs');
      continue;
    }
    if (scopes.get(context)?.ended !== false) scopes.set(context, scope);
    return true;
  }
  return false;
}

function onlyOne(which: 'inner' | 'outer', option: string): TypeError {
  return mistake(
    `an ${which} wrap has "${option}", but the one that records the key does not. Set it on both.`,
  );
}

/** A queue or a server that a handler has started inherits its call chain, but brings its own event and deadline. */
function isAnotherInvocation(
  holder: Holder,
  event: unknown,
  { getRemainingTimeInMillis }: LambdaContext,
): boolean {
  if (event === holder.event || !getRemainingTimeInMillis) return false;
  return getRemainingTimeInMillis !== holder.context.getRemainingTimeInMillis;
}
