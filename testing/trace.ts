// The DynamoDB calls of one attempt, and how the same call is found again in another attempt. Parallel steps make
// their calls in any order, so a call is known by what it does and for whom, and never by its place in line.
import type { Run } from '../lambda/idempotency/handler/run.ts';
import type { Attempt } from '../lambda/idempotency/protocol/attempt.ts';
import type { Entry } from '../lambda/idempotency/store/entry.ts';
import { entryOf, type Item } from '../lambda/idempotency/store/item.ts';
import { fromSchema } from '../lambda/idempotency/store/schema.ts';

/** What has an item in the table. Each trial has its own key, so that is written as `<key>` in these texts. */
export interface Subject {
  kind: 'request' | 'once' | 'step';
  /** A step's label or a `once` function's name. */
  name: string;
  /** Empty for a step. */
  key: string;
  parent: Subject | undefined;
}

/** `list` adds later steps to a committed record. A takeover and a resume are claims too. */
export type CallKind =
  'read' | 'claim' | 'piece' | 'record' | 'commit' | 'list' | 'release' | 'pause' | 'seal';

export interface Call {
  subject: Subject;
  kind: CallKind;
  /** What a put writes. */
  entry: Entry | undefined;
}

export class Trace {
  readonly calls: Call[] = [];
  readonly #byPk = new Map<string, Subject>();
  readonly #key: string;

  constructor(key: string) {
    this.#key = key;
  }

  get subjects(): Subject[] {
    return [...this.#byPk.values()];
  }

  subjectOf({ identity, labels, parent }: Run, pk: string): Subject {
    const masked = (text = ''): string => text.replaceAll(this.#key, '<key>');
    const subject: Subject = this.#byPk.get(pk) ?? {
      kind: parent ? 'step' : identity.name === undefined ? 'request' : 'once',
      name: masked(labels.at(-1) ?? identity.name),
      key: parent ? '' : masked(identity.key),
      parent: parent?.hold && this.#byPk.get(parent.hold.attempt.pk),
    };
    this.#byPk.set(pk, subject);
    return subject;
  }

  add(run: Run, { table, pk }: Attempt, input: object): Call {
    const { Item } = input as { Item?: Item };
    const entry = Item && entryOf(fromSchema(table.schema, Item));
    const call = { subject: this.subjectOf(run, pk), kind: kindOf(run, input, entry), entry };
    this.calls.push(call);
    return call;
  }

  /** `steady` has the tags that come up on every run. Any other holds something random, and goes by its turn. */
  idOf(call: Call, steady: Set<string>): string {
    const likeness = (subject: Subject): string =>
      steady.has(tagOf(subject)) ? tagOf(subject) : subject.kind;
    const placeOf = (subject: Subject): unknown[] => {
      const { parent } = subject;
      const alike = this.subjects.filter(
        (other) => other.parent === parent && likeness(other) === likeness(subject),
      );
      return [...(parent ? placeOf(parent) : []), likeness(subject), alike.indexOf(subject)];
    };
    const repeats = this.calls.filter(({ subject, kind }) => subject === call.subject && kind === call.kind);
    return JSON.stringify([...placeOf(call.subject), call.kind, repeats.indexOf(call)]);
  }
}

export function tagOf({ kind, name, key }: Subject): string {
  return JSON.stringify([kind, name, key]);
}

function kindOf(run: Run, input: object, entry: Entry | undefined): CallKind {
  if ('TransactItems' in input) return 'commit';
  if (!entry) return 'ConditionExpression' in input ? 'release' : 'read';
  if (entry.state === 'running') return entry.leaseEndsAtMs === 0 ? 'seal' : 'claim';
  if (entry.state === 'finished') return run.commits.final?.kind === 'written' ? 'list' : 'record';
  return entry.state === 'paused' ? 'pause' : 'piece';
}
