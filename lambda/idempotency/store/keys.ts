// The `pk` of each kind of item. Only a request's has a `#`, so no org and key can produce any other.
import { hash } from 'node:crypto';

/** The first `#` always ends the org, so no two pairs give the same text. */
export function pkOf(org: string, key: string): string {
  return `${org.replace(/[%#]/g, encodeURIComponent)}#${key}`;
}

export const isRequestPk = (pk: string): boolean => pk.includes('#');

export function oncePkOf(name: string, key: string): string {
  return `once:${digestOf([name, key])}`;
}

export function stepPkOf(parentPk: string, label: string): string {
  return `step:${digestOf([parentPk, label])}`;
}

export function piecePkOf(recordId: string, index: number): string {
  return `piece:${recordId}:${index}`;
}

/** 43 URL-safe characters. JSON keeps the parts apart, whatever their length and alphabet. */
export function digestOf(parts: readonly string[]): string {
  return hash('sha256', JSON.stringify(parts), 'base64url');
}
