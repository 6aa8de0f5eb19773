// Which metrics an outcome counts as. test/compatibility/runtime has them under the runtime clients.
import { expect, jest, test } from '@jest/globals';
import { logMetrics } from '../../lambda/wrap.ts';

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
