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
import { TWO_RECORDS } from '../handler/settle.ts';
import type { Ending } from '../protocol/attempt.ts';
import type { Fingerprints } from '../store/entry.ts';
import type { HttpDoor } from './door.ts';
import { readRequest } from './request.ts';

type HttpRun = Run<HttpDoor>;

const ANOTHER_ORG =
  'an inner wrap has another org than the wrap around it, which would replay its response. Give both the same "org".';

/** The keyed requests whose handlers this one was called from, and that have not ended. Innermost first. */
function around({ outer }: HttpDoor): HttpRun[] {
  return outer ? [...(outer.isOpen && outer.hold ? [outer] : []), ...around(outer.door)] : [];
}

/** The routers whose key this route could share. */
export function routersOf(door: HttpDoor, context: LambdaContext): HttpRun[] {
  return around(door).filter((router) => !isAnotherInvocation(door.event, context, router));
}

/**
 * Whether `event` is the router's own request, perhaps copied, with its path cut or its body parsed. A request that
 * the handler made up, such as one for each item of a batch, must not share the router's commit or `downstreamKey`.
 */
export function isPassedOn(event: unknown, { door, fields }: HttpRun): boolean {
  if (event === door.event) return true;
  const header = door.settings.header.toLowerCase();
  const [inner, outer] = [event, door.event].map((each) => readRequest(each, header));
  const { body } = Object(event);
  const isSameBody = body === Object(door.event).body || typeof body === 'object';
  const isSameKey = door.settings.key ? inner?.requestId === outer?.requestId : inner?.key === fields.key;
  return inner?.method === outer?.method && isSameBody && isSameKey;
}

/**
 * A replay by a router skips the route, so it must show nobody a response that the route would have kept from them.
 * That holds however the router has edited the event and the context. Only a read with no key is let off.
 */
export async function protectResponse(
  route: HttpRun,
  orgOf: () => Promise<string | undefined>,
): Promise<void> {
  const { door, context } = route;
  const isRead = /^(GET|HEAD|)$/.test(readRequest(door.event, '')?.method ?? '');
  const routers = around(door).filter(
    (router) =>
      !isAnotherInvocation(door.event, context, router) ||
      (context.awsRequestId !== undefined && context.awsRequestId === router.context.awsRequestId),
  );
  if (routers.length === 0 || (isRead && route.fields.key === undefined)) return;
  const { storeAs } = door.settings;
  // A fixed org tells no callers apart, so the router's cannot be any wider.
  const org = typeof door.settings.org === 'function' ? await orgOf() : undefined;
  for (const router of routers) {
    if (org !== undefined && org !== router.fields.org) throw mistake(ANOTHER_ORG);
    if (!storeAs) continue;
    if (!router.door.settings.storeAs) throw onlyOne('inner', 'storeAs');
    if (!router.door.storeAs.includes(storeAs)) router.door.storeAs.unshift(storeAs);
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
 * retry meets the router first, with any path prefix still on.
 * Only one route can do this. A second keeps its own fingerprint, so that it is not given the first one's response.
 */
export function borrowKey({
  hold,
}: HttpRun): { request: Fingerprints; end(ending: Ending): void } | undefined {
  if (!hold || hold.route) return undefined;
  if (hold.commit) throw mistake(TWO_RECORDS);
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
