export type { Comparison } from './comparisons.js';
export { type ExplainOptions, explain } from './explain.js';
export type { ExplainedRule, Explanation } from './explainer.js';
export type { LocatedRule } from './located-rule.js';
