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
import { setupError } from '../handler/options.ts';
import type { Ending } from '../protocol/attempt.ts';
import type { Fingerprints } from '../store/entry.ts';
import type { HttpRun, ResponsePolicy } from './policy.ts';
import { readRequest } from './request.ts';

const ANOTHER_ORG =
  'an inner wrap has another org than the wrap around it, which would replay its response. Give both the same "org".';

/** The keyed requests whose handlers this one was called from, and that have not ended. Innermost first. */
function enclosingRequests({ outer }: ResponsePolicy): HttpRun[] {
  return outer ? [...(outer.isOpen && outer.hold ? [outer] : []), ...enclosingRequests(outer.policy)] : [];
}

/** The routers whose key this route could share. */
export function routersOf(policy: ResponsePolicy, context: LambdaContext): HttpRun[] {
  return enclosingRequests(policy).filter((router) => !isAnotherInvocation(policy.event, context, router));
}

/**
 * Whether `event` is the router's own request, perhaps copied, with its path cut or its body parsed. A request that
 * the handler made up, such as one for each item of a batch, must not share the router's commit or `downstreamKey`.
 */
export function isPassedOn(event: unknown, { policy, identity }: HttpRun): boolean {
  if (event === policy.event) return true;
  const header = policy.settings.header.toLowerCase();
  const [inner, outer] = [event, policy.event].map((each) => readRequest(each, header));
  const { body } = Object(event);
  const isSameBody = body === Object(policy.event).body || typeof body === 'object';
  const isSameKey = policy.settings.key ? inner?.requestId === outer?.requestId : inner?.key === identity.key;
  return inner?.method === outer?.method && isSameBody && isSameKey;
}

/**
 * A replay by a router skips the route, so it must show nobody a response that the route would have kept from them.
 * That holds however the router has edited the event and the context. Only a read with no key is exempt.
 */
export async function protectResponse(
  route: HttpRun,
  orgOf: () => Promise<string | undefined>,
): Promise<void> {
  const { policy, context } = route;
  const isRead = /^(GET|HEAD|)$/.test(readRequest(policy.event, '')?.method ?? '');
  const routers = enclosingRequests(policy).filter(
    (router) =>
      !isAnotherInvocation(policy.event, context, router) ||
      (context.awsRequestId !== undefined && context.awsRequestId === router.context.awsRequestId),
  );
  if (routers.length === 0 || (isRead && route.identity.key === undefined)) return;
  const { storeAs } = policy.settings;
  // A constant org separates no tenants, so there is nothing to compare.
  const org = typeof policy.settings.org === 'function' ? await orgOf() : undefined;
  for (const router of routers) {
    if (org !== undefined && org !== router.identity.org) throw setupError(ANOTHER_ORG);
    if (!storeAs) continue;
    if (!router.policy.settings.storeAs) throw onlyOne('inner', 'storeAs');
    router.policy.addRouteStoreAs(storeAs);
  }
}

/** Whether the route runs as part of a router that has its key. If not, it claims that key itself. */
export function joins(route: HttpRun, router: HttpRun): boolean {
  const [inner, outer] = [route.engine.mode, router.engine.mode];
  // A router with no claim keeps no duplicate out, so the route needs its own.
  if (inner.opensWith === 'claim' && outer.opensWith !== 'claim') {
    if (router.policy.settings.storeAs && !route.policy.settings.storeAs) throw onlyOne('outer', 'storeAs');
    route.policy.useStoreAsOf(router.policy);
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
export function borrowKey(router: HttpRun): { request: Fingerprints; end(ending: Ending): void } | undefined {
  const { hold } = router;
  const end = hold && router.lendKey();
  return (
    end && { request: { fingerprint: hold.attempt.fingerprint, canonical: hold.attempt.canonical }, end }
  );
}

/** A route's own record was paused. If its router were freed, another body could take the key and keep the retry out. */
export function pauseRouter({ caller, identity }: HttpRun): void {
  if (caller?.identity.key === identity.key) caller?.hold?.operation.noteDownstreamKey();
}

function onlyOne(which: 'inner' | 'outer', option: string): TypeError {
  return setupError(
    `an ${which} wrap has "${option}", but the one that records the key does not. Set it on both.`,
  );
}

/** A queue or a server that a handler has started inherits its call chain, but brings its own event and deadline. */
function isAnotherInvocation(event: unknown, context: LambdaContext, router: HttpRun): boolean {
  const deadline = context.getRemainingTimeInMillis;
  if (event === router.policy.event || !deadline) return false;
  return deadline !== router.context.getRemainingTimeInMillis;
}
