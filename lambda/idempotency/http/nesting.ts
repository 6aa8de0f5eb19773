// A protected route inside a protected router. They serve one request, so they must make one operation of it:
//
//   the router    the route                                      what the route does
//   claims        has the same key, or would see none            joins the router's run
//   has no claim  the same, and has no claim either              joins the router's run
//   has no claim  the same, and claims                           claims the key, and settles it for both
//   any           has another key, table or fixed org            keeps a record of its own
//
// In each case the router may store the route's response, so a route that guards it more closely is an error.
import type { LambdaContext } from '../handler/context.ts';
import { mistake } from '../handler/options.ts';
import type { Run } from '../handler/run.ts';
import type { Ending } from '../protocol/attempt.ts';
import type { Fingerprints } from '../store/entry.ts';
import type { HttpDoor } from './door.ts';
import type { Settings } from './options.ts';
import { readRequest } from './request.ts';

type HttpRun = Run<HttpDoor>;

/** The keyed requests that are being served around this one, innermost first. */
export function routersOf({ outer, event }: HttpDoor, context: LambdaContext): HttpRun[] {
  const routers: HttpRun[] = [];
  for (let router = outer; router; router = router.door.outer) {
    if (router.isOpen && router.hold && !isAnotherInvocation(event, context, router)) routers.push(router);
  }
  return routers;
}

/** Whether `event` is the router's own request, which it may have copied or edited, and not one that it made up. */
export function isPassedOn(event: unknown, { door, fields }: HttpRun): boolean {
  if (event === door.event) return true;
  const header = door.settings.header.toLowerCase();
  const [inner, outer] = [event, door.event].map((each) => readRequest(each, header));
  return inner?.method === outer?.method && (door.settings.key !== undefined || inner?.key === fields.key);
}

/** A replay by a router skips the route. It must show nobody a response that the route would have kept from them. */
export function protectResponse(
  { storeAs, org: orgOption }: Settings,
  org: string | undefined,
  routers: HttpRun[],
): void {
  for (const { door, fields } of routers) {
    if (typeof orgOption === 'function' && org !== undefined && org !== fields.org)
      throw mistake(
        'an inner wrap has another org than the wrap around it, which would replay its response. Give both the same "org".',
      );
    if (!storeAs) continue;
    if (!door.settings.storeAs) throw onlyOne('inner', 'storeAs');
    if (!door.storeAs.includes(storeAs)) door.storeAs.unshift(storeAs);
  }
}

/** Whether the route runs as part of a router that has its key. If not, it claims that key itself. */
export function joins(route: HttpRun, router: HttpRun): boolean {
  const [inner, outer] = [route.engine.mode, router.engine.mode];
  // A router with no claim keeps no duplicate out, so the route needs its own.
  if (inner.opensWith === 'claim' && outer.opensWith !== 'claim') {
    if (router.door.settings.storeAs && !route.door.settings.storeAs) throw onlyOne('outer', 'storeAs');
    route.door.storeAs.splice(0, Infinity, ...router.door.storeAs);
    return false;
  }
  if (inner.atMostOnce && !outer.atMostOnce) throw onlyOne('inner', 'atMostOnce');
  return true;
}

/**
 * Lets a route settle the key of a router that has no claim. The route takes the router's fingerprint, since a
 * retry meets the router first, with any path prefix still on. A second route gets no loan: it is another request.
 */
export function borrowKey({
  hold,
}: HttpRun): { request: Fingerprints; end(ending: Ending): void } | undefined {
  if (!hold || hold.route) return undefined;
  const { fingerprint, canonical } = hold.attempt;
  hold.route = {};
  return {
    request: { fingerprint, canonical },
    end(ending) {
      hold.route = ending.kind === 'freed' ? undefined : { ending };
    },
  };
}

function onlyOne(which: 'inner' | 'outer', option: string): TypeError {
  return mistake(
    `an ${which} wrap has "${option}", but the one that records the key does not. Set it on both.`,
  );
}

/** A queue or a server that a handler has started inherits its call chain, but brings its own event and deadline. */
function isAnotherInvocation(event: unknown, context: LambdaContext, router: HttpRun): boolean {
  const deadline = context.getRemainingTimeInMillis;
  if (event === router.door.event || !deadline) return false;
  return deadline !== router.context.getRemainingTimeInMillis;
}
