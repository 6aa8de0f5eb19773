// Each line that ends in "wrong" must be a type error, and no other. A type that was lost would accept it.
import { commit, idempotency, once, step, wrap } from 'middy-idempotency-key';
import { idempotentFetch } from 'middy-idempotency-key/client';
import { serve, startDynamoDB } from 'middy-idempotency-key/local';

const handler = async (event: { body: string }) => ({ statusCode: 201, body: event.body });

wrap(handler, { org: (event) => event.body, shouldStore: (response) => response.statusCode < 400 });
wrap(handler, { orgg: 1 }); // wrong
wrap(handler, { org: (event) => event.bodyy }); // wrong
wrap(handler)({ body: '' }).then((response) => response.statusCodee); // wrong
commit({}, [{ Put: { TableName: 'orders', Item: { id: 1 } } }], {});
commit({}, [{ Putt: {} }], {}); // wrong
step({}, 'count', async () => 1).then((count) => count.toFixed());
step({}, 'count', async () => 1).then((count) => count.trim()); // wrong
once(handler, { name: 'job', key: (event) => event.body });
once(handler, { name: 'job' }); // wrong
idempotentFetch('/', {}, { baseDelayMss: 1 }); // wrong
startDynamoDB({ engine: 'dynalite' }).then(({ client }) => client.destroy());
startDynamoDB({ engine: 'sqlite' }); // wrong
startDynamoDB().then(({ client }) => client.sendd); // wrong

// With `declaration` on, as cdk init has it, an export's type must have a name that the project can reach.
export const exported = {
  wrapped: wrap(handler),
  middleware: idempotency(),
  job: once(handler, { name: 'job', key: (event) => event.body }),
  database: startDynamoDB(),
  api: serve({}),
};
