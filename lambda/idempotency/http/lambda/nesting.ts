// A protected route inside a protected router. They serve one request, so they must make one operation of it:
//
//   the router    the route                                      what the route does
//   claims        has the same key, or would see none            joins the router's run
//   has no claim  the same, and has no claim either              joins the router's run
//   has no claim  the same, and claims                           claims the key, and settles it for both
//   any           has another key, table or fixed org            keeps a record of its own
//
// In each case the router may store the route's response, so a route that guards it more closely is an error.
import type { LambdaContext } from '../../handler/context.ts';
import type { Engine } from '../../handler/engine.ts';
import { setupError } from '../../handler/options.ts';
import { bind } from '../../handler/run/enclosing.ts';
import type { Result } from '../../handler/run/result.ts';
import { type Admission, admit, admitUnkeyed, type Identified, newRun } from '../gate.ts';
import { asOrg, orgOf } from '../identity.ts';
import { isSameRequest, runsAround, twoGuardsError } from '../one-guard.ts';
import type { HttpRun, ResponsePolicy } from '../policy.ts';
import { isEarlyTimeout } from './early-timeout.ts';
import { readRequest } from './event.ts';
import { nestedStateOf } from './nested-state.ts';
import { warnIfOverridden, watchRepeatedRoute } from './nesting-warnings.ts';

const ANOTHER_ORG =
  'an inner wrap has another org than the wrap around it, which would replay its response. Give both the same "org".';

const OTHER_KEYS =
  'an inner wrap has another "encryptWith" than the wrap around it, whose record it shares. Give both the very same value, or give it only to the outer one.';

export async function admitKeyedRoute(route: Identified): Promise<Admission> {
  const { run, pk } = route;
  const apps = runsAround(run.policy).filter((outer) => outer.policy.isApp && isSameRequest(route, outer));
  if (apps.length > 0) throw twoGuardsError(apps);
  await protectResponse(run, async () => run.identity.org);
  const router = routersOf(run.policy, run.context).find(
    ({ hold }) => hold?.attempt.pk === pk && hold.attempt.table.name === run.engine.tableName(),
  );
  return admitRoute(route, router);
}

/** It runs unprotected, unless a router that has a key for this very request is passing it on. */
export async function admitUnkeyedRoute(
  engine: Engine,
  policy: ResponsePolicy,
  context: LambdaContext,
): Promise<Admission> {
  const { source: event, settings } = policy;
  const routers = routersOf(policy, context);
  const router = routers.find((each) => isPassedOn(event, each));
  const run = newRun(engine, policy, context, router?.identity ?? { requestId: context.awsRequestId });
  // With no key the route needs no org, so its function is allowed to fail on an event that a handler made up.
  const routeOrg = async (): Promise<unknown> => orgOf(settings, [event, context]);
  await protectResponse(run, () => routeOrg().then(asOrg, () => undefined));
  const passedOn = router && readRequest(router.policy.source);
  if (passedOn && router.hold) {
    // The route's own event may have lost what these are read from.
    const { path, multiValue, viaAlb } = passedOn;
    const request = { ...passedOn, ...readRequest(event, context), path, multiValue, viaAlb };
    return admitRoute({ kind: 'identified', run, request, pk: router.hold.attempt.pk }, router);
  }
  if (routers[0]) watchRepeatedRoute(run, routers[0], 'unkeyed');
  return admitUnkeyed(run);
}

/** `router` is a request further out that already has this `pk`. */
async function admitRoute(route: Identified, router: HttpRun | undefined): Promise<Admission> {
  const { run } = route;
  const keys = router?.hold?.attempt.keys;
  const { option } = run.engine.keysFor(run.identity);
  if (keys && option !== undefined && option !== keys.option) throw setupError(OTHER_KEYS);
  if (router && joins(run, router)) {
    bind(run.context, router);
    warnIfOverridden(run, router, ['ttlSeconds', 'fingerprint', 'shouldStore']);
    watchRepeatedRoute(run, router, 'joined');
    const close = async (result: Result): Promise<undefined> => {
      if ('error' in result && isEarlyTimeout(result.error)) router.timeout.noteRouteTimeout();
    };
    return { kind: 'joined', run: router, close };
  }
  // Only one route can borrow the key. A second keeps its own fingerprint, so that it is not given the first's response.
  const endLoan = router && nestedStateOf(router).lendKey();
  const lender = endLoan && router.hold?.attempt;
  if (lender) warnIfOverridden(run, router, ['fingerprint', 'shouldStore']);
  return admit(route, {
    // A retry meets the router first, with any path prefix still on.
    fingerprints: lender && { fingerprint: lender.fingerprint, canonical: lender.canonical },
    // The record is encrypted as the router would have it, whoever writes it.
    keys,
    onEnding(ending) {
      if (ending.paused || run.hold?.resumed) pauseRouter(run);
      endLoan?.(ending);
    },
  });
}

/** The wrapped handlers that this one was called from, and that have a key. Innermost first. */
function enclosingRequests(policy: ResponsePolicy): HttpRun[] {
  return runsAround(policy).filter((outer) => outer.hold && !outer.policy.isApp);
}

/** The routers whose key this route could share. */
function routersOf(policy: ResponsePolicy, context: LambdaContext): HttpRun[] {
  return enclosingRequests(policy).filter((router) => !isAnotherInvocation(policy.source, context, router));
}

/**
 * Whether `event` is the router's own request, perhaps copied, with its path cut or its body parsed. A request that
 * the handler made up, such as one for each item of a batch, must not share the router's commit or `downstreamKey`.
 */
function isPassedOn(event: unknown, { policy, identity }: HttpRun): boolean {
  if (event === policy.source) return true;
  const header = policy.settings.header.toLowerCase();
  const [inner, outer] = [event, policy.source].map((each) => readRequest(each));
  const { body } = Object(event);
  const isSameBody = body === Object(policy.source).body || typeof body === 'object';
  const isSameKey = policy.settings.key
    ? inner?.requestId === outer?.requestId
    : inner?.header(header)?.trim() === identity.key;
  return inner?.method === outer?.method && isSameBody && isSameKey;
}

/**
 * A replay by a router skips the route, so it must show nobody a response that the route would have kept from them.
 * That holds however the router has edited the event and the context. Only a read with no key is exempt, and not from
 * `encryptWith`.
 */
async function protectResponse(route: HttpRun, routeOrg: () => Promise<string | undefined>): Promise<void> {
  const { policy, context } = route;
  const isRead = /^(GET|HEAD|)$/.test(readRequest(policy.source)?.method ?? '');
  const routers = enclosingRequests(policy).filter(
    (router) =>
      !isAnotherInvocation(policy.source, context, router) ||
      (context.awsRequestId !== undefined && context.awsRequestId === router.context.awsRequestId),
  );
  const isAnyPlain = routers.some(({ hold }) => hold?.attempt.keys.option === undefined);
  if (isAnyPlain && policy.settings.encryptWith !== undefined) throw onlyOne('inner', 'encryptWith');
  if (routers.length === 0 || (isRead && route.identity.key === undefined)) return;
  const { storeAs } = policy.settings;
  // A constant org separates no tenants, so there is nothing to compare.
  const org = typeof policy.settings.org === 'function' ? await routeOrg() : undefined;
  for (const router of routers) {
    if (org !== undefined && org !== router.identity.org) throw setupError(ANOTHER_ORG);
    if (!storeAs) continue;
    if (!router.policy.settings.storeAs) throw onlyOne('inner', 'storeAs');
    nestedStateOf(router).addRouteStoreAs(storeAs);
  }
}

/** Whether the route runs as part of a router that has its key. If not, it claims that key itself. */
function joins(route: HttpRun, router: HttpRun): boolean {
  const [inner, outer] = [route.engine.mode, router.engine.mode];
  // A router with no claim keeps no duplicate out, so the route needs its own.
  if (inner.opensWith === 'claim' && outer.opensWith !== 'claim') {
    if (router.policy.settings.storeAs && !route.policy.settings.storeAs) throw onlyOne('outer', 'storeAs');
    nestedStateOf(route).useStoreAsOf(nestedStateOf(router));
    return false;
  }
  if (inner.atMostOnce && !outer.atMostOnce) throw onlyOne('inner', 'atMostOnce');
  return true;
}

/** A route's own record is or was paused. If its router were freed, another body could take the key and keep the retry out. */
function pauseRouter({ caller, identity }: HttpRun): void {
  if (caller?.identity.key === identity.key) caller?.markMayBeHalfDone();
}

function onlyOne(which: 'inner' | 'outer', option: string): TypeError {
  return setupError(
    `an ${which} wrap has "${option}", but the one that records the key does not. Set it on both.`,
  );
}

/** A queue or a server that a handler has started inherits its call chain, but brings its own event and deadline. */
function isAnotherInvocation(event: unknown, context: LambdaContext, router: HttpRun): boolean {
  const deadline = context.getRemainingTimeInMillis;
  if (event === router.policy.source || !deadline) return false;
  return deadline !== router.context.getRemainingTimeInMillis;
}
