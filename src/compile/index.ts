export type {
  FrontEndCondition,
  FrontEndContext,
  FrontEndRule,
  FrontEndRules,
  FrontEndStage,
  RuleFrontEnd,
} from '../policy/front-end.js';
export type { PolicyOptions } from '../policy/options.js';
export type { PolicyText } from '../policy/text.js';
export { type CompileOptions, compile, type PolicyInput } from './compile.js';
