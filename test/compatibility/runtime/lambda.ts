// Runs a function under AWS's own runtime client, in a process that does not outlive its last answer.
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { finished } from 'node:stream/promises';
import { afterAll, jest } from '@jest/globals';
import { listen } from '../../../local/listen.ts';
import { ROOT } from '../../support/run.ts';
import { linkModules, OUTSIDE_MODULES } from '../modules.ts';

// A test may start a dozen processes, one after another.
jest.setTimeout(240_000);

const folder = mkdtempSync(join(tmpdir(), 'runtime-'));
afterAll(() => rmSync(folder, { recursive: true }));

// Each client loads its native file from beside itself, so it runs from a copy that has the stand-in there.
cpSync(join(OUTSIDE_MODULES, 'ric3/dist/index.mjs'), join(folder, 'library3.mjs'));
cpSync(join(OUTSIDE_MODULES, 'ric4/index.mjs'), join(folder, 'ric4.mjs'));
cpSync(join(ROOT, 'test/compatibility/runtime/rapid-client.cjs'), join(folder, 'rapid-client.node.js'));
linkModules(folder);
writeFileSync(
  join(folder, 'ric3.mjs'),
  "import { run } from './library3.mjs'; await run(process.env.LAMBDA_TASK_ROOT, process.env._HANDLER);",
);

/** The X-Ray trace of an instance's invocation at this index. */
export const traceOf = (index) => `1-60000000-${String(index).padStart(24, '0')}`;

/**
 * Starts a new instance of `handler` ("file.export"), and sends it the events in turn. Each answer is
 * `{ response }`, `{ error }`, `{ streamed }`, `{ streamed, error }` or `{ initError }`. Aborting `signal` crashes
 * the instance. `onStream` gets each stream as it starts to arrive.
 */
export async function runInstance(version, handler, events, options = {}) {
  const {
    root = join(ROOT, 'test/compatibility/runtime/functions'),
    env,
    tenantId,
    signal,
    onStream,
    timeoutMs = 30_000,
  } = options;
  const overHttp = [];
  let sent = 0;

  // The Runtime API. Only streams and failed starts answer here; other answers go through the native file.
  const api = createServer(async (request, response) => {
    if (request.url.endsWith('/next')) {
      response.writeHead(200, {
        'Lambda-Runtime-Aws-Request-Id': randomUUID(),
        'Lambda-Runtime-Deadline-Ms': Date.now() + timeoutMs,
        'Lambda-Runtime-Invoked-Function-Arn': 'arn:aws:lambda:us-east-1:000000000000:function:test',
        'Lambda-Runtime-Trace-Id': `Root=${traceOf(sent)};Parent=0000000000000001;Sampled=1`,
        ...(tenantId && { 'Lambda-Runtime-Aws-Tenant-Id': tenantId }),
      });
      if (sent < events.length) response.end(JSON.stringify(events[sent++]));
      return;
    }
    let body = '';
    request.setEncoding('utf8').on('data', (chunk) => {
      body += chunk;
    });
    onStream?.(request);
    await finished(request).catch(() => {});
    if (!request.complete) return;
    const failure = request.trailers['lambda-runtime-function-error-body'];
    if (request.url.endsWith('/init/error')) overHttp.push({ initError: JSON.parse(body) });
    else overHttp.push({ streamed: body, ...(failure && { error: JSON.parse(atob(failure)) }) });
    if (sent > 0 && sent < events.length) response.writeHead(202).end();
    else child.kill('SIGKILL');
  });

  // A stream reuses the connection that brought its event, however slow the machine is.
  api.keepAliveTimeout = 0;
  const port = await listen(api, 0);
  const child = spawn(process.execPath, [join(folder, `ric${version}.mjs`)], {
    stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
    timeout: 120_000,
    killSignal: 'SIGKILL',
    env: {
      ...process.env,
      AWS_EXECUTION_ENV: version === 3 ? 'AWS_Lambda_nodejs22.x' : 'AWS_Lambda_nodejs24.x',
      AWS_LAMBDA_FUNCTION_MEMORY_SIZE: '512',
      AWS_LAMBDA_FUNCTION_NAME: 'test',
      AWS_LAMBDA_FUNCTION_VERSION: '$LATEST',
      AWS_LAMBDA_LOG_GROUP_NAME: 'test',
      AWS_LAMBDA_LOG_STREAM_NAME: 'test',
      // Both clients then fetch invocations with their own JavaScript.
      AWS_LAMBDA_NODEJS_USE_ALTERNATIVE_CLIENT_1: 'true',
      AWS_LAMBDA_RUNTIME_API: `127.0.0.1:${port}`,
      LAMBDA_TASK_ROOT: root,
      _HANDLER: handler,
      INVOCATIONS: String(events.length),
      ...env,
    },
  });
  signal?.addEventListener('abort', () => child.kill('SIGKILL'));
  const [stdout, stderr, native] = await Promise.all([
    ...child.stdio.slice(1).map((pipe) => text(pipe)),
    once(child, 'exit'),
  ]);
  api.close().closeAllConnections();

  const lines = native.split('\n').filter(Boolean);
  const answers = [...lines.map((line) => JSON.parse(line)), ...overHttp];
  const output = stdout + stderr;
  if (answers.length < events.length && !signal?.aborted) throw new Error(`No answer came:\n${output}`);
  return { answers, output };
}

/** One event on an instance of its own. `runs` counts the lines that the functions here print when they run. */
export async function invoke(version, handler, event, options = {}) {
  const { answers, output } = await runInstance(version, handler, [event], options);
  return { ...answers[0], output, runs: output.match(/^handler ran$/gm)?.length ?? 0 };
}
