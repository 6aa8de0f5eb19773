// The door for HTTP: whether a handler's response is stored, and in what form.
import type { Door, Run } from '../handler/run.ts';
import { LAST_MOMENT_MS } from '../protocol/budgets.ts';
import { log } from '../protocol/log.ts';
import type { Settings } from './options.ts';
import { isUnsure, serialise } from './response.ts';

export interface HttpDoor extends Door {
  event: unknown;
  /** The keyed request whose handler this one was called from, if any. */
  outer: Run<HttpDoor> | undefined;
}

export function httpDoor(settings: Settings): Door {
  const toJson = (response: unknown): string | undefined => serialise(response, settings.replayCookies);
  return {
    serialise: toJson,
    storeAs:
      settings.storeAs &&
      (async (json) => {
        const stored = await settings.storeAs?.(JSON.parse(json));
        if (stored === undefined || stored === null) throw new Error('storeAs returned nothing');
        return toJson(stored);
      }),
    async judge(result, run) {
      if (!run.hold) return 'not done';
      const isLate = run.remainingMs() < LAST_MOMENT_MS;
      try {
        if ('value' in result && (await settings.shouldStore(result.value)) !== false) return 'store';
      } catch (error) {
        log(
          'error',
          'shouldStore threw; the response is stored, so that nothing runs twice',
          run.fields,
          error,
        );
        return 'store';
      }
      if (isLate) return 'still running';
      return 'error' in result || isUnsure(result.value) ? 'unsure' : 'not done';
    },
  };
}
