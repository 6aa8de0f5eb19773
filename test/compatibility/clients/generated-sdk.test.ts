// An SDK that Stainless generated, with its default retries. It makes its own keys.
import { expect, test } from '@jest/globals';
import Increase from 'increase';
import { FILE_BYTES, lose, newFile, withApi } from '../../support/link.ts';

const sdkFor = (baseURL) => new Increase({ baseURL, apiKey: 'test' });

test('it gets the one run of a JSON request after a lost response', () =>
  withApi([lose], async ({ url, op }) => {
    expect(await sdkFor(url).accounts.create({ name: 'Savings' })).toMatchObject({
      run: 1,
      got: { name: 'Savings' },
    });
    expect(op.kinds()).toEqual(['ran', 'replayed']);
  }));

test('it gets the one run of an upload after a lost response, though it makes a new boundary', () =>
  withApi([lose], async ({ url, op, sent }) => {
    const upload = { file: newFile(), purpose: 'other' };
    expect(await sdkFor(url).files.create(upload)).toMatchObject({ run: 1, got: FILE_BYTES });
    expect(op.kinds()).toEqual(['ran', 'replayed']);
    expect(sent[1].type).not.toBe(sent[0].type);
  }));

test('it stops at once on a reused key', () =>
  withApi([], async ({ url, op }) => {
    const create = (name) => sdkFor(url).accounts.create({ name }, { idempotencyKey: op.key });
    await create('Savings');
    await expect(create('Current')).rejects.toMatchObject({ status: 409 });
    expect(op.kinds()).toEqual(['ran', 'refused']);
  }));
