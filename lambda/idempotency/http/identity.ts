// Whose operation a request is, and which: its org and its key.
import type { Claims, GatewayEvent } from './request.ts';

export function isValidKey(key: string): boolean {
  return /^[ -~]{1,128}$/.test(key);
}

export function asOrg(value: unknown): string | undefined {
  if (typeof value === 'string') return value || undefined;
  return Number.isFinite(value) ? String(value) : undefined;
}

/** Only what an authorizer vouches for. A caller chooses its headers and Cognito `custom:` attributes. */
export function orgFromAuthorizer(event: unknown): string | undefined {
  const authorizer = (event as GatewayEvent).requestContext?.authorizer;
  for (const source of [
    authorizer?.lambda,
    authorizer?.jwt?.claims,
    authorizer?.claims,
    authorizer as Claims,
  ]) {
    const org = asOrg(source?.orgId) ?? asOrg(source?.org_id);
    if (org !== undefined) return org;
  }
  return undefined;
}
