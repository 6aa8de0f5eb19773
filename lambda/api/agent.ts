// What an agent is, and which input makes a valid one.
import { randomBytes } from 'node:crypto';
import { ApiError } from './http.ts';

/** In characters (Unicode code points). */
const MAX_LENGTHS = { handle: 64, name: 200, instructions: 10_000 };

export type AgentFields = Record<keyof typeof MAX_LENGTHS, string>;
export type Agent = { id: string } & AgentFields;

export const FIELDS = Object.keys(MAX_LENGTHS) as (keyof AgentFields)[];

/** It starts with the time, so a list in order of id has the oldest first. */
export function newAgentId(): string {
  return `agt_${Date.now().toString(16).padStart(12, '0')}${randomBytes(10).toString('hex')}`;
}

export function isAgentId(text: string): boolean {
  return /^agt_[0-9a-f]{32}$/.test(text);
}

export function parseNewAgent(body: Record<string, unknown>): AgentFields {
  const fields = parseFields(body);
  const missing = FIELDS.find((field) => fields[field] === undefined);
  if (missing) throw invalid(`"${missing}" is required.`);
  return fields as AgentFields;
}

export function parseChanges(body: Record<string, unknown>): Partial<AgentFields> {
  if (Object.keys(body).length === 0) throw invalid(`Send at least one of ${FIELDS.join(', ')}.`);
  return parseFields(body);
}

function parseFields(body: Record<string, unknown>): Partial<AgentFields> {
  // Ignoring a misspelt field would lose what the caller meant to save.
  const unknown = Object.keys(body).find((name) => !Object.hasOwn(MAX_LENGTHS, name));
  if (unknown !== undefined) {
    throw invalid(
      `"${unknown.slice(0, 64)}" is not a field that can be set. The fields are ${FIELDS.join(', ')}.`,
    );
  }
  const fields: Partial<AgentFields> = {};
  for (const field of FIELDS) {
    const value = body[field];
    if (value === undefined) continue;
    if (typeof value !== 'string') throw invalid(`"${field}" must be a string.`);
    if (value.trim() === '') throw invalid(`"${field}" must not be empty.`);
    if (!value.isWellFormed()) throw invalid(`"${field}" holds half of a Unicode surrogate pair.`);
    if ([...value].length > MAX_LENGTHS[field]) {
      throw invalid(`"${field}" must be at most ${MAX_LENGTHS[field]} characters.`);
    }
    fields[field] = value;
  }
  return fields;
}

function invalid(message: string): ApiError {
  return new ApiError(400, 'invalid_field', message);
}
