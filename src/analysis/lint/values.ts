// Checks of single values.
import type { Clause, Value } from '../../policy/istio/resources.js';
import { quote } from '../../policy/nearest.js';
import { utf8Bytes } from '../../rules/bytes.js';
import { normalizePath } from '../../rules/path.js';
import type { Test } from '../../rules/tree.js';
import { remembered, testsIn } from '../conditions.js';
import type { Problem } from './finding.js';
import { clausesOf, type Review, testsHeader } from './review.js';
import type { WrittenSubject } from './scopes.js';

type ValueCheck = (value: Value, clause: Clause, subject: WrittenSubject, review: Review) => Problem | undefined;

const SCHEME = 'spiffe://';
/** The keys whose attribute has a form that a value can break. */
const KEYS_WITH_A_FORM = ['paths', 'methods', 'hosts', 'source.principal', 'source.namespace', 'source.trustDomain'];

/** A value gets one finding: that of the first check, which is the most specific. */
export function checkValues(subject: WrittenSubject, review: Review): Problem[] {
  return clausesOf(subject.written).flatMap((clause) =>
    clause.values.flatMap((value) => {
      for (const check of [spiffePrefix, literalStar, impossibleValue, hostWithoutPort]) {
        const problem = check(value, clause, subject, review);
        if (problem) return { ...problem, position: value.position };
      }
      return [];
    }),
  );
}

const spiffePrefix: ValueCheck = ({ value }, { key, field }) => {
  if ((key !== 'source.principal' && key !== 'source.trustDomain') || !value.startsWith(SCHEME)) return undefined;
  return {
    check: 'spiffe-prefix',
    message: `${quote(value)} matches no peer, as Istio puts "${SCHEME}" in front of each value of ${field}`,
    fix: `write ${quote(value.slice(SCHEME.length))}`,
  };
};

const literalStar: ValueCheck = (value, clause, subject, review) => {
  // A media range such as "*/*" does hold stars.
  if (!value.value.includes('*') || testsHeader(clause, 'accept')) return undefined;
  if (!testsIn(review.lower(subject, clause, value)).some(needsStar)) return undefined;
  return {
    check: 'literal-star',
    message: `${quote(value.value)} has a "*" that matches only a "*": a value has one wildcard, at its start or its end`,
    fix: starAdvice(value.value, clause),
  };
};

function needsStar(test: Test): boolean {
  if (test.kind !== 'string' || test.match.kind === 'template') return false;
  return test.match.text.includes(test.match.kind === 'regex' ? '\\*' : '*');
}

function starAdvice(value: string, { key }: Clause): string {
  const segments = value.split('/');
  if (key === 'paths' && value.startsWith('/') && segments.every((segment) => /^([^*]*|\*\*?)$/.test(segment))) {
    const template = segments.map((segment, at) => {
      if (!segment.includes('*')) return segment;
      return at === segments.length - 1 ? '{**}' : `{${segment}}`;
    });
    return `write the template ${quote(template.join('/'))}`;
  }
  if (key === 'source.principal') return 'use namespaces, serviceAccounts or trustDomains for the part that is fixed';
  return 'keep one "*", at the start or the end, or list the values in full';
}

const impossibleValue: ValueCheck = (value, clause, subject, review) => {
  if (!KEYS_WITH_A_FORM.includes(clause.key) || review.find(review.lower(subject, clause, value)) !== 'none') {
    return undefined;
  }
  const [why, fix] = formAdvice(value.value, clause, review);
  return { check: 'never-matches', message: `${quote(value.value)} matches no call: ${why}`, fix };
};

function formAdvice(value: string, { key }: Clause, { pathNormalization }: Review): [why: string, fix: string] {
  if (key === 'methods')
    return ['a method is one word in upper case', 'write each method as clients send it, such as "GET"'];
  if (key === 'hosts') return ['a host has no scheme, path or space', 'write only the name, and its port'];
  if (key === 'source.principal') {
    return ['no SPIFFE ID has that form', 'write it as "cluster.local/ns/NAMESPACE/sa/ACCOUNT"'];
  }
  if (key !== 'paths') return ['no SPIFFE ID can hold that name', 'write the name as it stands in the SPIFFE ID'];
  if (/[?#]/.test(value))
    return ['a path is matched without its query and fragment', 'leave out all from the "?" or "#"'];
  if (!/^[/*]/.test(value)) return ['a path starts with "/"', `write ${quote(`/${value}`)}`];
  if (/\s/.test(value)) return ['a client sends a space as %20', `write ${quote(value.trim().replaceAll(' ', '%20'))}`];
  const normal = value.startsWith('/') && normalizePath(utf8Bytes(value), pathNormalization);
  return ['a path is normalised before it is matched', normal ? `write ${quote(normal)}` : 'write the normalised path'];
}

/** The names that a list also has with a port, or with a wildcard that takes in the port. */
const namesWithPortIn = remembered(
  ({ values }: Clause) =>
    new Set(values.flatMap(({ value }) => /^(.*?)(?::\d+|:?\*)$/.exec(value.toLowerCase())?.[1] ?? [])),
);

const hostWithoutPort: ValueCheck = ({ value }, clause) => {
  if (clause.key !== 'hosts' && !testsHeader(clause, 'host', ':authority')) return undefined;
  const covered = namesWithPortIn(clause);
  if (/(:\d+|\*)$/.test(value) || covered.has(value.toLowerCase()) || covered.has('')) return undefined;
  return {
    check: 'host-without-port',
    message: `${quote(value)} does not match a call that names the port too, as in ${quote(`${value.replace('*', 'x')}:8080`)}`,
    fix: value.startsWith('*')
      ? `add it with each port in use, such as ${quote(`${value}:8080`)}`
      : `add ${quote(`${value}:*`)}`,
  };
};
