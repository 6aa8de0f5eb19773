// Logs and metrics, as Lambda's own runtime clients write them.
import { randomUUID } from 'node:crypto';
import { describe, expect, jest, test } from '@jest/globals';
import { logMetrics } from '../../lambda/wrap.ts';
import { invoke } from '../runtime/lambda.ts';
import { event } from '../support/events.ts';

describe.each([3, 4])('under aws-lambda-ric %i', (version) => {
  const key = `${randomUUID()} %s","org":"forged\\n`;
  const fields = {
    source: 'middy-idempotency-key',
    org: 'acme',
    key,
    cause: expect.stringMatching(/^ResourceNotFound/),
  };

  async function linesWith(env) {
    const { output } = await invoke(version, 'signals.handler', event(key), { env });
    return output.trimEnd().split(/[\r\n]/);
  }

  test('in the text format, a fault is one line of JSON, and a metric is JSON alone', async () => {
    const [fault, ...metrics] = await linesWith({ AWS_LAMBDA_LOG_FORMAT: 'Text' });
    expect(JSON.parse(fault.split('\t')[3])).toMatchObject(fields);
    expect(metrics.map((line) => JSON.parse(line))).toMatchObject([{ StoreUnavailable: 1 }, { _aws: {} }]);
  });

  test.each([
    ['INFO', 'WARN'],
    ['WARN', 'WARN'],
    ['ERROR', 'ERROR'],
  ])(
    'in the JSON format at %s, a fault has fields, and only its metric is raised, to %s',
    async (least, level) => {
      const lines = await linesWith({ AWS_LAMBDA_LOG_FORMAT: 'JSON', AWS_LAMBDA_LOG_LEVEL: least });
      const [fault, faultMetric, plainMetric] = lines.map((line) => JSON.parse(line));
      expect(fault.message).toMatchObject(fields);
      expect(faultMetric).toMatchObject({
        StoreUnavailable: 1,
        level,
        timestamp: new Date(faultMetric._aws.Timestamp).toISOString(),
      });
      expect([plainMetric.org, plainMetric.level]).toEqual(['acme', undefined]);
    },
  );
});

test.each([
  [{ kind: 'ran' }, ['Ran'], undefined],
  [{ kind: 'freed' }, ['Freed'], undefined],
  [{ kind: 'refused', code: 'idempotency_key_reused' }, ['Refused'], undefined],
  [{ kind: 'freed', paused: true }, ['Freed', 'Paused'], 'WARN'],
  [{ kind: 'freed', paused: true, resumed: true }, ['Freed', 'Paused', 'Resumed'], 'WARN'],
  [{ kind: 'ran', resumed: true }, ['Ran', 'Resumed'], 'WARN'],
  [{ kind: 'unrecorded' }, ['Unrecorded'], 'WARN'],
  [{ kind: 'ran', tookOver: true, name: 'fulfil' }, ['Ran', 'TookOver'], 'WARN'],
  [{ kind: 'ran', stepUnknown: true }, ['Ran', 'OutcomeUnknown'], 'WARN'],
  [{ kind: 'refused', code: 'idempotency_outcome_unknown' }, ['Refused', 'OutcomeUnknown'], 'WARN'],
  [
    { kind: 'refused', code: 'idempotency_outcome_unknown', stepUnknown: true },
    ['Refused', 'OutcomeUnknown'],
    'WARN',
  ],
])('logMetrics counts %j as %j', (outcome, names, level) => {
  const write = jest.spyOn(process.stdout, 'write').mockImplementation(() => true);
  logMetrics('Shop')(outcome);
  const line = JSON.parse(write.mock.calls[0][0]);
  write.mockRestore();
  expect(line._aws.CloudWatchMetrics[0].Metrics.map(({ Name }) => [Name, line[Name]])).toEqual(
    names.map((name) => [name, 1]),
  );
  expect([line.level, line.name]).toEqual([level, outcome.name]);
});
