// Each client is set up as docs/clients.md says.
import { describe, expect, test } from '@jest/globals';
import axios from 'axios';
import axiosRetry, { exponentialDelay, isRetryableError } from 'axios-retry';
import got from 'got';
import ky from 'ky';
import { idempotentFetch } from '../../../client/idempotent-fetch.ts';
import { answer, FILE_BYTES, lose, newFile, withApi } from '../../support/link.ts';

const retrying = axios.create({ proxy: false });
axiosRetry(retrying, { retryCondition: isRetryableError, retryDelay: exponentialDelay });

const CLIENTS = {
  got: (url, headers, content) =>
    got.post(url, { headers, ...content, retry: { methods: ['POST', 'PATCH'] } }).json(),
  ky: (url, headers, content) =>
    ky.post(url, { headers, ...content, retry: { methods: ['post', 'patch'] }, timeout: 35_000 }).json(),
  'axios-retry': async (url, headers, { json, body }) =>
    (await retrying.post(url, json ?? body, { headers })).data,
  idempotentFetch: async (url, headers, { json, body }) => {
    body ??= new Blob([JSON.stringify(json)], { type: 'application/json' });
    return (await idempotentFetch(url, { method: 'POST', headers, body })).json();
  },
};

const json = { cents: 500 };
function form(purpose = 'receipt', file = newFile()) {
  const body = new FormData();
  body.set('purpose', purpose);
  body.set('file', file);
  return { body };
}

describe.each(Object.entries(CLIENTS))('%s', (name, post) => {
  const send = ({ url, op }, content, path = '/new') =>
    post(url + path, { 'Idempotency-Key': op.key }, content);

  test.concurrent('gets the one run of a JSON request after a lost response and a 503', () =>
    withApi([lose, answer(503)], async (api) => {
      expect(await send(api, { json })).toEqual({ run: 1, got: json });
      expect(api.op.kinds()).toEqual(['ran', 'replayed', 'replayed']);
    }));

  test.concurrent('gets the one run of an upload after a lost response', () =>
    withApi([lose], async (api) => {
      expect(await send(api, form())).toEqual({ run: 1, got: FILE_BYTES });
      expect(api.op.kinds()).toEqual(['ran', 'replayed']);
      const boundaries = new Set(api.sent.map(({ type }) => type));
      expect(boundaries.size).toBe(['got', 'axios-retry'].includes(name) ? 2 : 1);
    }));

  test.concurrent('is refused, and does not retry, when a field or the file changes', () =>
    withApi([], async (api) => {
      await send(api, form());
      for (const changed of [form('invoice'), form('receipt', newFile([0xfe]))]) {
        await send(api, changed).catch(() => {});
      }
      const codes = api.op.outcomes.map(({ code }) => code);
      expect(codes).toEqual([undefined, 'idempotency_key_reused', 'idempotency_key_reused']);
    }));

  test.concurrent('follows a 308 with its key, and the new path runs', () =>
    withApi([], async (api) => {
      expect(await send(api, { json }, '/old')).toEqual({ run: 2, got: json });
      expect(await send(api, { json })).toEqual({ run: 2, got: json });
      expect(api.sent.map(({ url, key }) => url + key)).toEqual(
        ['/old', '/new', '/new'].map((path) => path + api.op.key),
      );
    }));
});

test("a retry that starts again at a 308's old path is refused, since the key is the new path's by then", () =>
  withApi([undefined, lose], async ({ url, op }) => {
    const { error } = await CLIENTS.idempotentFetch(`${url}/old`, {}, { json });
    expect([error.code, op.runs]).toEqual(['idempotency_key_reused', 2]);
  }));
