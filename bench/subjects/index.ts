import type { Subject } from '../workload.ts';
import { subject as floor } from './floor.ts';
import { subject as ours } from './ours.ts';
import { subject as peer } from './peer.ts';

export type Name = 'floor' | 'peer' | 'ours';
export type Each<T> = Record<Name, T>;

export const SUBJECTS: Each<Subject> = { floor, peer, ours };
