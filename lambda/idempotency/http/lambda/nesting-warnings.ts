// Nested setups that work, but probably not as their authors think. Nothing here changes what is done.
import type { Engine } from '../../handler/engine.ts';
import { openRunOf, watchHelpers } from '../../handler/run/enclosing.ts';
import type { Run } from '../../handler/run/run.ts';
import { log } from '../../protocol/log.ts';
import type { Settings } from '../options.ts';
import type { HttpRun } from '../policy.ts';

type Overridable = 'ttlSeconds' | 'fingerprint' | 'shouldStore';

const PER_ITEM_ADVICE =
  'Give each item a text body and the key header downstreamKey(context, String(id)), or take wrap off the route and call it in a step for each item, with the context of that step';

/** For each router or step, how often it has called each route. */
const routeCalls = new WeakMap<Run, Map<Engine, { count: number }>>();

/** `names` are the options for which the router's value counts. */
export function warnIfOverridden(route: HttpRun, router: HttpRun, names: Overridable[]): void {
  const [inner, outer] = [route.policy.settings, router.policy.settings];
  for (const name of names) {
    if (!inner.given.includes(name) || textOf(inner[name]) === textOf(outer[name])) continue;
    if (!route.engine.isFirstWarning(`overridden ${name}`)) continue;
    const message = `A route's "${name}" does not count, because the wrap around it has the key. Give that wrap the same "${name}", or wrap only the routes`;
    log('warn', message, route.logFields);
  }
}

/** Two functions with the same source count as one setting. */
function textOf(setting: Settings[Overridable]): string {
  return typeof setting === 'object'
    ? `${setting.query ?? false} ${setting.body ?? 'bytes'}`
    : String(setting);
}

/** A handler that calls a route for each of its items expects the route's helpers to protect each one. */
export function watchRepeatedRoute(route: HttpRun, router: HttpRun, kind: 'unkeyed' | 'joined'): void {
  const { engine } = route;
  const contextRun = openRunOf(route.context);
  // A joined route's helpers act on the step or `once` function whose context it gets. An unkeyed route's never do.
  const hasOwnScope = kind === 'joined' && contextRun && (contextRun.parent || contextRun.identity.name);
  const scope = hasOwnScope ? contextRun : router;
  const byRoute = routeCalls.get(scope) ?? new Map<Engine, { count: number }>();
  const calls = byRoute.get(engine) ?? { count: 0 };
  routeCalls.set(scope, byRoute.set(engine, calls));
  calls.count++;

  const warn = (fault: string): void => {
    if (calls.count < 2 || !engine.isFirstWarning('repeated route')) return;
    log(
      'warn',
      `A wrapped route was called twice in one request, and ${fault}. ${PER_ITEM_ADVICE}`,
      router.logFields,
    );
  };
  if (kind === 'unkeyed') watchHelpers(route, () => warn('has no key, so a retry repeats its effects'));
  else if (calls.count === 1) {
    const uses = new Set<string>();
    watchHelpers(contextRun ?? router, (use) => {
      if (uses.has(use)) warn('its calls share one key, so only the first may take effect');
      uses.add(use);
    });
  }
}
