// The door for HTTP: whether a handler's response is stored, and in what form.
import type { Door, Run } from '../handler/run.ts';
import { LAST_MOMENT_MS } from '../protocol/budgets.ts';
import { log } from '../protocol/log.ts';
import type { Settings } from './options.ts';
import { isUnsure, serialise } from './response.ts';

export interface HttpDoor extends Door {
  settings: Settings;
  event: unknown;
  /** The keyed request whose handler this one was called from, if any. */
  outer: Run<HttpDoor> | undefined;
  /** The `storeAs` of each route inside the handler, and last this one's own. */
  storeAs: NonNullable<Settings['storeAs']>[];
}

export function httpDoor(settings: Settings, event: unknown, outer: Run<HttpDoor> | undefined): HttpDoor {
  const storeAs = settings.storeAs ? [settings.storeAs] : [];
  return {
    settings,
    event,
    outer,
    storeAs,
    serialise: (result) => ({
      json: serialise('value' in result ? result.value : undefined, settings.replayCookies),
    }),
    async toStored({ json }) {
      for (const edit of storeAs) {
        const stored = await edit(JSON.parse(json));
        if (stored === undefined || stored === null) throw new Error('storeAs returned nothing');
        json = serialise(stored, settings.replayCookies);
      }
      return { json };
    },
    async judge(result, { fields, remainingMs }) {
      if (fields.key === undefined) return 'not done';
      const isLate = remainingMs() < LAST_MOMENT_MS;
      try {
        if ('value' in result && (await settings.shouldStore(result.value)) !== false) return 'store';
      } catch (error) {
        log('error', 'shouldStore threw; the response is stored, so that nothing runs twice', fields, error);
        return 'store';
      }
      if (isLate) return 'still running';
      return 'error' in result || isUnsure(result.value) ? 'unsure' : 'not done';
    },
  };
}
