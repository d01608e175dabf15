// How istiod turns one value of a policy into a matcher (pilot/pkg/security/authz).
import { parseIp } from '../../rules/ip.js';
import type { Condition, IpRange, StringAttribute, StringMatch } from '../../rules/tree.js';
import { allOf, anyOf, literal, present, quoteMeta, regex, stringTest } from '../conditions.js';
import type { Value } from './resources.js';

const SPIFFE = 'spiffe://';
export const NOT_EMPTY = regex('.+');

/** `*`, `*suffix`, `prefix*` or exact, tried in that order. Any other star is literal. */
export function wildcard(text: string, ignoreCase = false): StringMatch {
  if (text === '*') return NOT_EMPTY;
  if (text.startsWith('*')) return literal('suffix', text.slice(1), ignoreCase);
  if (text.endsWith('*')) return literal('prefix', text.slice(0, -1), ignoreCase);
  return literal('exact', text, ignoreCase);
}

/** For a header, `*` also matches an empty value. */
export function headerValue(attribute: StringAttribute, value: Value, ignoreCase = false): Condition {
  if (value.value === '*') return present(attribute, value);
  return stringTest(attribute, wildcard(value.value, ignoreCase), value);
}

export function principalMatch(text: string): StringMatch {
  if (text === '*') return NOT_EMPTY;
  return text.startsWith('*') ? regex(`${SPIFFE}.*${quoteMeta(text.slice(1))}`) : wildcard(SPIFFE + text);
}

export function namespaceMatch(text: string): StringMatch {
  return regex(`.*/ns/${text.split('*').map(quoteMeta).join('.*')}/.*`);
}

export function serviceAccountMatch(text: string, policyNamespace: string): StringMatch {
  const [namespace = '', account = ''] = text.includes('/') ? text.split('/') : [policyNamespace, text];
  return regex(`${SPIFFE}.+/ns/${quoteMeta(namespace)}/(.+/|)sa/${quoteMeta(account)}(/.+)?`);
}

export function trustDomainMatch(text: string): StringMatch {
  if (text === '*') return literal('prefix', SPIFFE);
  if (!text.includes('*')) return literal('prefix', `${SPIFFE}${text}/`);
  return regex(`${SPIFFE}${text.split('*').map(quoteMeta).join('[^/]*')}/.*`);
}

export function isTemplate(path: string): boolean {
  return path.includes('{*}') || path.includes('{**}');
}

export function pathMatch(text: string): StringMatch {
  return isTemplate(text) ? { kind: 'template', text: text.replace(/\{(\*\*?)\}/g, '$1') } : wildcard(text);
}

const ISSUER: StringAttribute = { kind: 'claim', path: ['iss'], listDepth: 0 };
const SUBJECT: StringAttribute = { kind: 'claim', path: ['sub'], listDepth: 0 };

export function requestPrincipal(value: Value): Condition {
  const [issuer, subject] = issuerAndSubject(value.value);
  return allOf([stringTest(ISSUER, issuer), stringTest(SUBJECT, subject)], value);
}

/** An issuer is often a URL, so the last slash divides. */
function issuerAndSubject(text: string): [StringMatch, StringMatch] {
  const slash = text.lastIndexOf('/');
  const [issuer, subject] = slash < 0 ? [text, ''] : [text.slice(0, slash), text.slice(slash + 1)];
  if (text.startsWith('*'))
    return slash < 0 ? [NOT_EMPTY, wildcard(text)] : [wildcard(issuer), literal('exact', subject)];
  if (!text.endsWith('*')) return [literal('exact', issuer), literal('exact', subject)];
  if (slash < 0) return [wildcard(text), NOT_EMPTY];
  return [literal('exact', issuer), subject === '*' ? NOT_EMPTY : literal('prefix', subject.slice(0, -1))];
}

/** The claim is such a string, or a list that holds one. */
export function claimValue(path: readonly string[], value: Value): Condition {
  const match = wildcard(value.value);
  return anyOf(
    [1, 0].map((listDepth) => stringTest({ kind: 'claim', path, listDepth }, match)),
    value,
  );
}

/** An address, or a range in CIDR notation, by the grammar of Go's `netip`. */
export function parseIpBlock(text: string): IpRange | undefined {
  const [ip = '', length, extra] = text.split('/', 3);
  const address = parseIp(ip);
  if (!address || extra !== undefined) return undefined;
  if (length === undefined) return { address, prefixLength: address.length * 8 };
  const prefixLength = Number(length);
  return /^(0|[1-9]\d*)$/.test(length) && prefixLength <= address.length * 8 ? { address, prefixLength } : undefined;
}
