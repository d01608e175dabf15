// One description of a rule set, from which every contestant's own form is made.
import type { Request } from 'meshward';

export type Field =
  'principal' | 'namespace' | 'remoteIp' | 'method' | 'host' | 'path' | 'pathRegex' | 'tenant' | 'group';

/** Holds when any value matches, in Istio's spelling: `x`, `x*`, `*x`, a path template or a CIDR range. */
export interface Clause {
  readonly field: Field;
  readonly values: readonly string[];
  readonly negated?: boolean;
}

/** Holds when all its clauses do. */
export type Rule = readonly Clause[];

export interface Workload {
  readonly deny: readonly Rule[];
  readonly allow: readonly Rule[];
  /** Allowed and denied by turns. Each has a connection of its own. */
  readonly requests: readonly Request[];
}

export const TENANT_HEADER = 'x-tenant';

export function isTemplate(value: string): boolean {
  return value.includes('{*');
}

export function fieldsOf({ deny, allow }: Workload): Field[] {
  return [...new Set([...deny, ...allow].flat().map(({ field }) => field))];
}

/** A request's values for a field, as text. */
export function valuesOf(request: Request, field: Field): readonly string[] {
  const principal = request.peer?.principal ?? '';
  switch (field) {
    case 'principal':
      return [principal.slice('spiffe://'.length)];
    case 'namespace':
      return [principal.split('/')[4] ?? ''];
    case 'pathRegex':
      return [request.path ?? ''];
    case 'tenant':
      return [request.headers?.[TENANT_HEADER] ?? ''].flat();
    case 'group':
      return (request.claims?.groups ?? []) as string[];
    default:
      return [request[field] ?? ''];
  }
}

/** For peers without templates. */
export function regExpOf(field: Field, value: string): RegExp | undefined {
  if (field === 'pathRegex') return new RegExp(`^(?:${value})$`);
  return isTemplate(value) ? new RegExp(`^${value.replaceAll('{**}', '.*').replaceAll('{*}', '[^/]+')}$`) : undefined;
}

export function ipv4Number(address: string): number {
  let [number, part] = [0, 0];
  for (let at = 0; at < address.length; at++) {
    const digit = address.charCodeAt(at) - 0x30;
    if (digit >= 0) part = 10 * part + digit;
    else [number, part] = [(number << 8) | part, 0];
  }
  return (number << 8) | part;
}
