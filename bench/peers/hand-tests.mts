// The hand-indexed matcher's tests. They are plain data of one shape, which V8 runs faster than a closure for each.
import type { Request } from 'meshward';
import { type Clause, type Field, ipv4Number, regExpOf, TENANT_HEADER } from '../policies/model.mjs';

export interface Peer {
  readonly principal: string;
  readonly namespace: string;
}

export interface Test {
  readonly field: Field;
  readonly negated: boolean;
  readonly values: readonly Value[];
}

interface Value {
  readonly kind: 'exact' | 'prefix' | 'suffix' | 'pattern' | 'range';
  readonly text: string;
  readonly pattern: RegExp | undefined;
  readonly network: number;
  readonly freeBits: number;
}

/** Equal names become one string, so that comparing them compares addresses. */
export const shared = (text: string): string => Object.keys({ [text]: true })[0] as string;

export function testOf({ field, values, negated = false }: Clause): Test {
  return { field, negated, values: values.map((value) => valueFor(field, value)) };
}

function valueFor(field: Field, value: string): Value {
  const pattern = regExpOf(field, value);
  const [address = '', length = '32'] = field === 'remoteIp' ? value.split('/') : [];
  let kind: Value['kind'] = value.endsWith('*') ? 'prefix' : 'exact';
  if (value.startsWith('*')) kind = 'suffix';
  if (pattern) kind = 'pattern';
  if (address) kind = 'range';
  const text = shared(value.replace('*', ''));
  return { kind, text, pattern, network: ipv4Number(address), freeBits: 32 - Number(length) };
}

export function passes({ kind, text, pattern, network, freeBits }: Value, sent: string): boolean {
  if (kind === 'exact') return sent === text;
  // On Node 20 these beat `startsWith` and `endsWith`.
  if (kind === 'prefix') return sent.lastIndexOf(text, 0) === 0;
  if (kind === 'suffix') return sent.indexOf(text, sent.length - text.length) >= 0;
  return kind === 'range' ? (ipv4Number(sent) ^ network) >>> freeBits === 0 : (pattern as RegExp).test(sent);
}

function sentFor(field: Field, request: Request, peer: Peer): string {
  switch (field) {
    case 'path':
    case 'pathRegex':
      return request.path as string;
    case 'method':
      return request.method as string;
    case 'host':
      return (request.host as string).toLowerCase();
    case 'tenant':
      return request.headers?.[TENANT_HEADER] as string;
    case 'remoteIp':
      return request.remoteIp as string;
    default:
      return field === 'principal' ? peer.principal : peer.namespace;
  }
}

export function allHold(tests: readonly Test[], request: Request, peer: Peer): boolean {
  for (let place = 0; place < tests.length; place++) {
    const { field, negated, values } = tests[place] as Test;
    let holds = false;
    if (field === 'group') {
      holds = ((request.claims?.groups ?? []) as string[]).includes((values[0] as Value).text);
    } else {
      const sent = sentFor(field, request, peer);
      for (let at = 0; at < values.length && !holds; at++) holds = passes(values[at] as Value, sent);
    }
    if (holds === negated) return false;
  }
  return true;
}
