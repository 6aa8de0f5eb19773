// A protected route inside a protected router. The route would wait for ever on the router's claim, so it
// stands aside. A shared context cannot show that one call is inside another; the async call chain does.
import { bind } from '../handler/enclosing.ts';
import { mistake } from '../handler/options.ts';
import type { Run } from '../handler/run.ts';
import type { HttpDoor } from './door.ts';

/** Whether a request further out already protects this one. If so, the helpers find it from this one's context. */
export function standsAside(route: Run<HttpDoor>, pk: string): boolean {
  const { engine, door } = route;
  for (let router = door.outer; router; router = router.door.outer) {
    const held = router.hold?.attempt;
    if (!router.isOpen || held?.pk !== pk || held.table.name !== engine.tableName()) continue;
    if (isAnotherInvocation(route, router)) continue;
    if (engine.mode.atMostOnce && !held.mode.atMostOnce) throw onlyOne('inner', 'atMostOnce');
    if (door.storeAs && !router.door.storeAs) throw onlyOne('inner', 'storeAs');
    // An outer request with no claim keeps no duplicate out, so this one keeps its claim and writes the record.
    if (engine.mode.opensWith === 'claim' && held.mode.opensWith !== 'claim') {
      if (router.door.storeAs && !door.storeAs) throw onlyOne('outer', 'storeAs');
      continue;
    }
    bind(route.context, router);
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
function isAnotherInvocation(route: Run<HttpDoor>, router: Run<HttpDoor>): boolean {
  const deadline = route.context.getRemainingTimeInMillis;
  if (route.door.event === router.door.event || !deadline) return false;
  return deadline !== router.context.getRemainingTimeInMillis;
}
