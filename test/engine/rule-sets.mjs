import { Engine } from 'meshward/engine';
import { encodeBytecode } from '#dist/bytecode/encode';
import { PATH_STEPS } from '#dist/rules/tree';

export const PATH = { kind: 'path' };
export const PRINCIPAL = { kind: 'principal' };
export const header = (name) => ({ kind: 'header', name });
export const is = (attribute, kind, text) => ({ kind: 'string', attribute, match: { kind, text, ignoreCase: false } });
export const allOf = (...conditions) => ({ kind: 'and', conditions });

export function stageOf(action, conditions, more = {}) {
  const rules = conditions.map((condition, index) => ({ policy: action.toLowerCase(), index, condition }));
  return { action, dryRun: false, beforeAuthentication: false, rules, ...more };
}

export function ruleSetOf(stages, pathNormalization = PATH_STEPS.BASE) {
  return { stages, pathNormalization, spaceDelimitedClaims: [] };
}

export function engineOf(stages, options) {
  return Engine.load(encodeBytecode(ruleSetOf(stages)), options);
}

/** `PROPERTY_SCALE=100 PROPERTY_SEED=7 npm test` searches further, and elsewhere. */
export function runs(count) {
  return { seed: Number(process.env.PROPERTY_SEED ?? 1), numRuns: count * Number(process.env.PROPERTY_SCALE ?? 1) };
}
