// Runs the three subjects side by side, and summarises samples.
import { subject as floor } from './subjects/floor.ts';
import { subject as ours } from './subjects/ours.ts';
import { subject as peer } from './subjects/peer.ts';
import type { Subject } from './workload.ts';

export type Name = 'floor' | 'peer' | 'ours';
export type Each<T> = Record<Name, T>;

export const SUBJECTS: Each<Subject> = { floor, peer, ours };
const NAMES = Object.keys(SUBJECTS) as Name[];

export function mapEach<T, U>(values: Each<T>, change: (value: T, name: Name) => U): Each<U> {
  return Object.fromEntries(NAMES.map((name) => [name, change(values[name], name)])) as Each<U>;
}

/** Subjects take turns, in each of the six orders, so that drift and what ran before favour none of them. */
export async function interleave<T>(rounds: number, sample: (name: Name) => Promise<T>): Promise<Each<T[]>> {
  const samples = mapEach(SUBJECTS, (): T[] => []);
  for (let round = 0; round < rounds; round++) {
    const order = [...NAMES.slice(round % 3), ...NAMES.slice(0, round % 3)];
    for (const name of round % 2 ? order.reverse() : order) samples[name].push(await sample(name));
  }
  return samples;
}

export async function timeMs(action: () => Promise<unknown>): Promise<number> {
  const startedAt = performance.now();
  await action();
  return performance.now() - startedAt;
}

export function percentile(samples: number[], fraction: number): number {
  return samples.toSorted((a, b) => a - b)[Math.floor((samples.length - 1) * fraction)] ?? Number.NaN;
}

export const median = (samples: number[]): number => percentile(samples, 0.5);
