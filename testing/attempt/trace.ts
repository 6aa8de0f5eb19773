// The calls of one attempt, to DynamoDB and to fakes, and how the same call is found again in another attempt.
// Parallel steps make their calls in any order, so a call is known by what it does and for whom, and never by its
// place in line.
import type { Run } from '../../lambda/idempotency/handler/run/run.ts';
import type { Attempt } from '../../lambda/idempotency/protocol/attempt.ts';
import type { Entry } from '../../lambda/idempotency/store/entry.ts';
import { entryOf, type Item } from '../../lambda/idempotency/store/item.ts';
import { fromSchema } from '../../lambda/idempotency/store/schema.ts';
import type { Reply, Service } from '../fakes/service.ts';

/** What has an item in the table. Each trial has its own key, so that is written as `<key>` in these texts. */
export interface Subject {
  kind: 'request' | 'once' | 'step';
  /** A step's label or a `once` function's name. */
  name: string;
  /** Empty for a step. */
  key: string;
  parent: Subject | undefined;
}

/** One of this package's own calls to DynamoDB. */
export interface TableCall {
  /** `list` adds later steps to a committed record. A takeover and a resume are claims too. */
  kind: 'read' | 'claim' | 'piece' | 'record' | 'commit' | 'list' | 'release' | 'pause' | 'seal';
  subject: Subject;
  /** What a put writes. */
  entry: Entry | undefined;
}

/** A call to a fake that is in `effects`. */
export interface ServiceCall {
  kind: 'service';
  /** The step or `once` function that made it. Absent if the handler itself did. */
  subject: Subject | undefined;
  /** The same object for all calls from one run of that function. */
  run: object;
  service: Service;
  /** The name of the fake's total. */
  effect: string;
  /** It was made inside something that has `atMostOnce`. */
  isAtMostOnce: boolean;
}

export type Call = TableCall | ServiceCall;

/** The two ways in whose response may be a stream. Neither can commit outside a step. */
type Via = 'app' | 'stream' | undefined;

export const viaOf = ({ policy, engine }: Run): Via =>
  policy.checkCommit && (engine.settings.leaseSeconds ? 'app' : 'stream');

export class Trace {
  readonly calls: Call[] = [];
  readonly #replies = new Map<ServiceCall, Reply>();
  readonly #byPk = new Map<string, Subject>();
  readonly #key: string;
  #via: Via;
  /** The call that the trial made fail, and how many calls had been made by then. */
  #failure: { call: ServiceCall; callsBefore: number } | undefined;

  constructor(key: string) {
    this.#key = key;
  }

  get via(): Via {
    return this.#via;
  }

  get subjects(): Subject[] {
    return [...this.#byPk.values()];
  }

  get serviceCalls(): ServiceCall[] {
    return this.calls.filter((call) => call.kind === 'service');
  }

  /** The call to a fake that the trial turned away or timed out. */
  get failedCall(): ServiceCall | undefined {
    return this.#failure?.call;
  }

  get callsAfterFailure(): Call[] {
    return this.calls.slice(this.#failure?.callsBefore ?? Infinity);
  }

  /** Absent if the call never reached its service. */
  replyTo(call: ServiceCall): Reply | undefined {
    return this.#replies.get(call);
  }

  subjectOf(run: Run, pk: string): Subject {
    const { identity, labels, parent } = run;
    this.#via ??= viaOf(run);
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

  addTableCall(run: Run, { table, pk }: Attempt, input: object): TableCall {
    const { Item } = input as { Item?: Item };
    const entry = Item && entryOf(fromSchema(table.schema, Item));
    const call = { subject: this.subjectOf(run, pk), kind: kindOf(run, input, entry), entry };
    this.calls.push(call);
    return call;
  }

  addServiceCall(run: Run | undefined, fields: Omit<ServiceCall, 'kind' | 'subject' | 'run'>): ServiceCall {
    const subject = run?.hold && this.subjectOf(run, run.hold.attempt.pk);
    const call: ServiceCall = { kind: 'service', subject, run: run ?? this, ...fields };
    this.calls.push(call);
    return call;
  }

  noteReply(call: ServiceCall, reply: Reply): void {
    this.#replies.set(call, reply);
  }

  noteFailure(call: ServiceCall): void {
    this.#failure = { call, callsBefore: this.calls.length };
  }

  /** `steady` has the tags that come up on every run. Any other holds something random, and goes by its turn. */
  idOf(call: Call, steady: Set<string>): string {
    const likeness = (subject: Subject): string =>
      steady.has(tagOf(subject)) ? tagOf(subject) : subject.kind;
    const placeOf = (subject: Subject | undefined): unknown[] => {
      if (!subject) return [];
      const { parent } = subject;
      const alike = this.subjects.filter(
        (other) => other.parent === parent && likeness(other) === likeness(subject),
      );
      return [...placeOf(parent), likeness(subject), alike.indexOf(subject)];
    };
    const repeats = this.calls.filter((other) => other.subject === call.subject && isAlike(other, call));
    return JSON.stringify([...placeOf(call.subject), repeats.indexOf(call)]);
  }
}

/** Whether two calls ask the same of the same table or service. Only then are their ids worth comparing. */
export function isAlike(one: Call, two: Call): boolean {
  return one.kind === 'service' && two.kind === 'service'
    ? one.service === two.service
    : one.kind === two.kind;
}

export function tagOf({ kind, name, key }: Subject): string {
  return JSON.stringify([kind, name, key]);
}

function kindOf(run: Run, input: object, entry: Entry | undefined): TableCall['kind'] {
  if ('TransactItems' in input) return 'commit';
  if (!entry) return 'ConditionExpression' in input ? 'release' : 'read';
  if (entry.state === 'running') return entry.leaseEndsAtMs === 0 ? 'seal' : 'claim';
  if (entry.state === 'finished') return run.commits.final?.kind === 'written' ? 'list' : 'record';
  return entry.state === 'paused' ? 'pause' : 'piece';
}
