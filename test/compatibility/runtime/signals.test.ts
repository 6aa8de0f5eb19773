// Logs and metrics, as Lambda's own runtime clients write them.
import { randomUUID } from 'node:crypto';
import { describe, expect, test } from '@jest/globals';
import { event } from '../../support/events.ts';
import { invoke } from './lambda.ts';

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
