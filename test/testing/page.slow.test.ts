// docs/testing.md prints what its handler really gives. test/package runs the page's tests themselves.
import { ScanCommand } from '@aws-sdk/client-dynamodb';
import { expect, test } from '@jest/globals';
import { downstreamKey } from '../../lambda/wrap.ts';
import { createTable } from '../../local/create-table.ts';
import { crashTest, fakeService } from '../../testing/index.ts';
import { project } from '../compatibility/manual/printed.ts';
import { event } from '../support/events.ts';
import { client } from '../support/harness.ts';
import { http, keyed } from './fakes.ts';
import { FAILURE, fixed, PAGE } from './page.ts';
import { errorOf } from './shop.ts';

const { load } = project(['receipts.ts']);
// Other tests write to the table that the page names.
const TableName = 'page-orders';
await createTable(client, TableName, { partitionKey: 'id' });

async function optionsFor(edit = (code) => code) {
  const { ordersHandler } = await load('receipts.ts', (code) =>
    edit(code).replace("'orders'", `'${TableName}'`),
  );
  const emails = fakeService(async () => {});
  const handler = ordersHandler(emails);
  const orders = async () => (await client.send(new ScanCommand({ TableName, ConsistentRead: true }))).Count;
  return {
    invoke: (key, context) => handler(event(key), context),
    effects: { emails, orders },
  };
}

test('the failure is the real one, word for word', async () => {
  expect((await errorOf(await optionsFor())).message).toBe(FAILURE);
});

test('the one-line fix passes, with the result that is printed', async () => {
  const { trials, unknown } = await crashTest(await optionsFor(fixed));
  expect(PAGE).toContain(`\`{ trials: ${trials}, unknown: ${unknown} }\``);
});

test('two of its limits: a label with the date passes, and an argument that rightly varies does not', async () => {
  const card = keyed();
  const dated = http((context) => card(downstreamKey(context, `card ${new Date().getFullYear()}`)));
  expect(await crashTest({ invoke: dated, effects: { card } })).toMatchObject({ unknown: 0 });
  const traced = http((context) => card(downstreamKey(context, 'card'), { traceId: context.awsRequestId }));
  expect((await errorOf({ invoke: traced, effects: { card } })).message).toContain('"traceId" in argument 2');
});
