import { MeshwardError, PolicyError, type SourcePosition } from '../../errors.js';
import { lowerPolicies } from '../../policy/lower.js';
import type { PolicyOptions } from '../../policy/options.js';
import type { Warn } from '../../policy/problems.js';
import { readPolicyDocuments } from '../../policy/read.js';
import type { Decision } from '../../rules/decision.js';
import { NEVER, type RuleSet } from '../../rules/tree.js';
import { groupBy } from '../attachments.js';
import { Explainer, type Explanation } from '../explainer.js';
import { type LocatedRule, locatedRule } from '../located-rule.js';
import { type Case, policyDocuments, type Suite, sourcesOf } from './read-suite.js';

export interface CaseResult {
  readonly name: string;
  readonly position: SourcePosition;
  readonly passed: boolean;
  /** For a failed case: what was expected, and what happened. */
  readonly message?: string;
  readonly explanation?: Explanation;
}

export interface SuiteResult {
  readonly name: string;
  readonly position: SourcePosition;
  readonly seconds: number;
  readonly cases: readonly CaseResult[];
}

export interface TestReport {
  readonly passed: number;
  readonly failed: number;
  readonly suites: readonly SuiteResult[];
  /** How many rules the suites' workloads have. */
  readonly rules: number;
  /** Rules that no case of any suite matched first in its stage. */
  readonly unreached: readonly LocatedRule[];
}

export interface RunSettings {
  /** What a suite's `workload` leaves out. */
  readonly defaults: PolicyOptions;
  readonly warn: Warn;
  readonly onProgress?: ((done: number, total: number) => void) | undefined;
}

export function runSuites(suites: readonly Suite[], { defaults, warn, onProgress }: RunSettings): TestReport {
  const rules = new Map<string, LocatedRule>();
  const reached = new Set<string>();
  const total = suites.reduce((sum, { cases }) => sum + cases.length, 0);
  let done = 0;

  function runCase(testCase: Case, explainer: Explainer): CaseResult {
    onProgress?.(done++, total);
    const { name, position, request, providers } = testCase;
    const decision = explainer.decide(request, providers);
    for (const rule of explainer.reachedRules(request, decision)) reached.add(keyOf(rule));
    const message = mismatchOf(testCase, decision);
    if (!message) return { name, position, passed: true };
    return { name, position, passed: false, message, explanation: explainer.explain(request, decision) };
  }

  const results: SuiteResult[] = [];
  const planned = suites.map((suite, place) => ({ suite, place, options: { ...defaults, ...suite.workload } }));
  // Suites with the same files and workload share one compilation, wherever they stand.
  const groups = groupBy(planned, ({ suite, place, options }) => JSON.stringify([sourcesOf(suite) ?? place, options]));
  for (const group of groups.values()) {
    let start = performance.now();
    const explainer = load(group[0].suite, group[0].options, warn);
    try {
      for (const rule of testableRules(explainer.lowered.ruleSet)) rules.set(keyOf(rule), rule);
      for (const { suite, place } of group) {
        const cases = suite.cases.map((testCase) => runCase(testCase, explainer));
        const seconds = Math.round(performance.now() - start) / 1000;
        results[place] = { name: suite.name, position: suite.position, seconds, cases };
        start = performance.now();
      }
    } finally {
      explainer.close();
    }
  }
  const failed = results.flatMap(({ cases }) => cases).filter(({ passed }) => !passed).length;
  const unreached = [...rules].filter(([key]) => !reached.has(key)).map(([, rule]) => rule);
  return { passed: total - failed, failed, suites: results, rules: rules.size, unreached };
}

function load(suite: Suite, options: PolicyOptions, warn: Warn): Explainer {
  const warnHere: Warn = (warning) => warn({ ...warning, position: warning.position ?? suite.position });
  try {
    return new Explainer(lowerPolicies(readPolicyDocuments(policyDocuments(suite), warnHere), options, warnHere));
  } catch (thrown) {
    if (!(thrown instanceof MeshwardError && thrown.code === 'ERR_OPTION_INVALID')) throw thrown;
    throw new PolicyError([
      { position: suite.position, field: 'workload', message: thrown.message.replace(/:?\n */g, '; ') },
    ]);
  }
}

function testableRules({ stages }: RuleSet): LocatedRule[] {
  return stages.flatMap((stage) =>
    stage.rules
      .filter(({ condition, position }) => stage.action !== 'AUTHENTICATE' && condition !== NEVER && position)
      .map((rule) => locatedRule(stage, rule)),
  );
}

function keyOf(rule: LocatedRule): string {
  return JSON.stringify(rule);
}

function mismatchOf({ expect, policy, rule }: Case, decision: Decision): string | undefined {
  const verdict = decision.allowed ? 'allow' : 'deny';
  const isByRule = policy === undefined || (policy === decision.policy && (rule ?? decision.rule) === decision.rule);
  if (verdict === expect && isByRule) return undefined;
  const by = policy === undefined ? '' : ` by ${policy}${rule === undefined ? '' : ` rule ${rule}`}`;
  return `expected ${expect}${by}, got ${verdict}`;
}
