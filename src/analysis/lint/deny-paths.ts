// A DENY names one spelling of a path, and a server may route others to the same handler.
import { literal, PATH, stringTest } from '../../policy/conditions.js';
import type { Clause, Value } from '../../policy/istio/resources.js';
import { quote } from '../../policy/nearest.js';
import { foldAscii } from '../../rules/bytes.js';
import { normalizePath } from '../../rules/path.js';
import { ALWAYS, type Condition, NEVER } from '../../rules/tree.js';
import { isTest } from '../conditions.js';
import { fromBytes } from '../sample-values.js';
import type { Problem } from './finding.js';
import { allowedIn, type Review } from './review.js';
import type { WrittenSubject } from './scopes.js';

/** gRPC servers route by the exact name of service and method. */
const GRPC_PATH = /^\/(\w+\.)*[A-Z]\w*\/[A-Z]\w*\*?$|^\/(\w+\.)+[A-Z]\w*\/?\*$/;

/** The change is made as late in the path as can be, where an ALLOW of a prefix still lets it in. */
const LAST_SEGMENT = /\/[^/]+\/?$/;

const RESPELLINGS: readonly { readonly respell: (path: string) => string; readonly mode?: string }[] = [
  { respell: (path) => `/x/..${path}`, mode: 'BASE' },
  { respell: (path) => path.replace(LAST_SEGMENT, '/$&'), mode: 'MERGE_SLASHES' },
  { respell: (path) => path.replace(/(?<=.)\/(?=[^/]+\/?$)/, '%2F'), mode: 'DECODE_AND_MERGE_SLASHES' },
  { respell: (path) => path.replace(LAST_SEGMENT, inOtherCase) },
];

function inOtherCase(text: string): string {
  return /[a-z]/.test(text) ? text.replace(/[a-z]+/g, (letters) => letters.toUpperCase()) : foldAscii(text);
}

export function checkDenyPaths(subject: WrittenSubject, review: Review): Problem[] {
  if (subject.policy.action !== 'DENY') return [];
  for (const clause of subject.written.to.flat().filter(({ key, negated }) => key === 'paths' && !negated)) {
    for (const value of clause.values.filter((one) => !GRPC_PATH.test(one.value))) {
      const problem = bypassOf(value, clause, subject, review);
      if (problem) return [problem];
    }
  }
  return [];
}

function bypassOf(value: Value, clause: Clause, subject: WrittenSubject, review: Review): Problem | undefined {
  const test = review.lower(subject, clause, value);
  const denied = review.find(test);
  const path = typeof denied === 'string' ? undefined : denied.value.request.path;
  if (path === undefined || value.value === '*' || value.value === '/*') return undefined;

  const restOfRule = assuming(test, subject.condition);
  const passing = RESPELLINGS.filter(({ respell }) => {
    const seen = normalizePath(respell(path), review.pathNormalization);
    if (seen === undefined || seen === path) return false;
    const isRespelt = stringTest(PATH, literal('exact', fromBytes(seen)));
    // A dry run is judged as if it were enforced.
    return review.isPossible(
      isRespelt,
      restOfRule,
      { kind: 'not', condition: subject.condition },
      allowedIn(subject.scope),
    );
  });
  if (passing.length === 0) return undefined;
  const spellings = passing.map(({ respell }) => quote(fromBytes(respell(path)))).join(', ');
  const mode = passing.findLast((one) => one.mode)?.mode;
  const inPart = passing.at(-1)?.mode ? 'all of these' : 'all but a change of case';
  return {
    check: 'deny-path-bypass',
    position: value.position,
    message: `${quote(fromBytes(path))} is denied, but the same call gets in as ${spellings}, which a server may route alike`,
    fix: `ALLOW the paths that are open, or DENY with notPaths${mode ? `; path normalisation ${mode} stops ${inPart}` : ''}`,
  };
}

/** What is left of a condition for a path that passes this one test, and no other. */
function assuming(passed: Condition, condition: Condition): Condition {
  if (condition === passed) return ALWAYS;
  if (isTest(condition)) return condition.kind === 'string' && condition.attribute.kind === 'path' ? NEVER : condition;
  if (condition.kind === 'not') return { kind: 'not', condition: assuming(passed, condition.condition) };
  return { kind: condition.kind, conditions: condition.conditions.map((part) => assuming(passed, part)) };
}
