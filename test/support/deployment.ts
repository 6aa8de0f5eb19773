// The nearest thing to a deploy: the synthesized bundles, tables, routes and roles, on this machine.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { MessageChannel, Worker } from 'node:worker_threads';
import { CreateTableCommand } from '@aws-sdk/client-dynamodb';
import { serve } from '../../local/index.ts';
import { client } from './harness.ts';
import { errorReply, startProxy } from './proxy.ts';
import { idOf } from './template.ts';

const TRANSACTION_ACTIONS = {
  Put: 'PutItem',
  Update: 'UpdateItem',
  Delete: 'DeleteItem',
  ConditionCheck: 'ConditionCheckItem',
};

/** `withheld` is a grant to leave out, as "function: action on table". */
export async function deploy({ folder, ofType, grantsOf }, withheld) {
  const prefix = `${randomUUID()}.`;
  for (const { id, KeySchema, AttributeDefinitions, BillingMode } of ofType('DynamoDB::Table')) {
    await client.send(
      new CreateTableCommand({ TableName: prefix + id, KeySchema, AttributeDefinitions, BillingMode }),
    );
  }

  const functions = ofType('Lambda::Function');
  const granted = functions
    .flatMap((fn) => grantsOf(fn).map((grant) => `${fn.id}: ${grant}`))
    .filter((grant) => grant.includes('dynamodb:'));
  const deployment = { prefix, granted, used: new Set(), denied: [], output: '', onCommit: undefined };

  // Each function signs with its own logical ID as the access key, which tells the proxy whose role applies.
  const proxy = await startProxy();
  proxy.fail(
    'any',
    (call) => {
      const fn = /Credential=(\w+)/.exec(call.headers.authorization)[1];
      const actions = call.input.TransactItems?.flatMap(Object.entries).map(([kind, input]) => [
        TRANSACTION_ACTIONS[kind],
        input,
      ]);
      const needed = (actions ?? [[call.action, call.input]]).map(
        ([action, { TableName }]) => `${fn}: dynamodb:${action} on ${TableName.replace(prefix, '')}`,
      );
      for (const grant of needed) deployment.used.add(grant);
      const missing = needed.filter((grant) => grant === withheld || !granted.includes(grant));
      deployment.denied.push(...missing);
      if (missing.length > 0) return errorReply(400, 'AccessDeniedException');
      return call.step === 'commit' && deployment.onCommit ? deployment.onCommit(call) : call.deliver();
    },
    Infinity,
  );

  const workers = [];
  const handlers = {};
  for (const { id, Code, Handler, Timeout, Environment } of functions) {
    const [file, name] = Handler.split('.');
    const url = pathToFileURL(join(folder, `asset.${Code.S3Key.replace('.zip', '')}`, `${file}.mjs`)).href;
    const variables = Object.entries(Environment.Variables).map(([key, value]) => [
      key,
      value.Ref ? prefix + value.Ref : value,
    ]);
    const env = {
      ...Object.fromEntries(variables),
      AWS_REGION: 'us-east-1',
      AWS_ENDPOINT_URL_DYNAMODB: proxy.url,
      AWS_ACCESS_KEY_ID: id,
      AWS_SECRET_ACCESS_KEY: 'test',
    };
    const workerData = { url, name, timeoutMs: Timeout * 1000 };
    const worker = new Worker(new URL('./lambda-worker.js', import.meta.url), {
      env,
      workerData,
      stdout: true,
      stderr: true,
    });
    worker.stdout.on('data', (chunk) => {
      deployment.output += chunk;
    });
    workers.push(worker);
    handlers[id] = async (event) => {
      const { port1, port2 } = new MessageChannel();
      worker.postMessage({ event, port: port2 }, [port2]);
      const [{ result, error }] = await once(port1, 'message');
      port1.close();
      if (error) throw new Error(error);
      return result;
    };
  }

  const integrations = ofType('ApiGatewayV2::Integration');
  const routes = ofType('ApiGatewayV2::Route').map(({ RouteKey, Target }) => [
    RouteKey,
    handlers[idOf(integrations.find(({ id }) => id === idOf(Target)).IntegrationUri)],
  ]);
  const [{ AuthorizerUri }] = ofType('ApiGatewayV2::Authorizer');
  const gateway = await serve(Object.fromEntries(routes), { authorizer: handlers[idOf(AuthorizerUri)] });
  return Object.assign(deployment, {
    url: gateway.url,
    proxy,
    async stop() {
      await Promise.all([gateway.stop(), ...workers.map((worker) => worker.terminate())]);
      proxy.stop();
    },
  });
}
