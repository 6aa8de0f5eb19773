// The CPU that a step's plain result takes on its way to JSON and back, beside JSON alone.
import { decode, encode } from '../lambda/idempotency/handler/value/codec.ts';
import { interleave, mapEach, median } from './measure.ts';
import { ordersJson } from './workload.ts';

const WAYS = {
  json(value: unknown): unknown {
    const json = JSON.stringify({ value });
    return Buffer.byteLength(json) && JSON.parse(json).value;
  },
  ours: (value: unknown): unknown => decode(JSON.parse(encode(value, () => {}).json)),
};

/** Median milliseconds for a list of orders of about this size. */
export async function resultCpuMs(bytes: number, rounds: number): Promise<Record<keyof typeof WAYS, number>> {
  const value: unknown = JSON.parse(ordersJson(bytes));
  const samples = await interleave(WAYS, rounds, async (way) => {
    const before = process.cpuUsage();
    way(value);
    const { user, system } = process.cpuUsage(before);
    return (user + system) / 1000;
  });
  return mapEach(samples, median);
}
