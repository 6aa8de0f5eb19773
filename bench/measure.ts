// Runs subjects side by side, and summarises samples.
import { randomInt } from 'node:crypto';

export function mapEach<T, U, TName extends string>(
  values: Record<TName, T>,
  change: (value: T, name: TName) => U,
): Record<TName, U> {
  const entries = Object.entries(values) as [TName, T][];
  return Object.fromEntries(entries.map(([name, value]) => [name, change(value, name)])) as Record<TName, U>;
}

/** Subjects take turns, in a new order each round, so that drift and what ran before favour none of them. */
export async function interleave<TSubject, TSample, TName extends string>(
  subjects: Record<TName, TSubject>,
  rounds: number,
  sample: (subject: TSubject, name: TName, round: number) => Promise<TSample>,
): Promise<Record<TName, TSample[]>> {
  const samples = mapEach(subjects, (): TSample[] => []);
  for (let round = 0; round < rounds; round++) {
    const left = Object.keys(subjects) as TName[];
    while (left.length > 0) {
      const [name] = left.splice(randomInt(left.length), 1) as [TName];
      samples[name].push(await sample(subjects[name], name, round));
    }
  }
  return samples;
}

/** Keeps thousands of expected log lines out of the report. */
export async function unlogged<T>(action: () => Promise<T>): Promise<T> {
  const { error, warn } = console;
  console.error = console.warn = () => {};
  try {
    return await action();
  } finally {
    Object.assign(console, { error, warn });
  }
}

/** Runs an action, and gives one figure about it. */
export type Gauge = (action: () => Promise<unknown>) => Promise<number>;

export const timeMs: Gauge = async (action) => {
  const startedAt = performance.now();
  await action();
  return performance.now() - startedAt;
};

export function percentile(samples: number[], fraction: number): number {
  return samples.toSorted((a, b) => a - b)[Math.floor((samples.length - 1) * fraction)] ?? Number.NaN;
}

export const median = (samples: number[]): number => percentile(samples, 0.5);
