import { type CompileOptions, lowerInput, type PolicyInput } from '../compile/compile.js';
import type { EngineOptions } from '../engine/index.js';
import { MeshwardError } from '../errors.js';
import type { Request } from '../rules/request.js';
import { Explainer, type Explanation } from './explainer.js';

/** Options of {@link explain}: those of `compile` and `Engine.load`, and one more. */
export interface ExplainOptions extends CompileOptions, EngineOptions {
  /** How many rules to give when no ALLOW rule matches. Default 3. */
  readonly nearest?: number | undefined;
}

/**
 * Gives the decision that an engine would, with the rule that decided and its place in the text. When no ALLOW rule
 * matches, it gives the nearest rules and the fields that failed. Each call compiles the policies, so it is for tools
 * and tests; a list of requests shares one compilation.
 *
 * @throws PolicyError as `compile` does.
 */
export function explain(
  policies: PolicyInput | readonly PolicyInput[],
  request: Request,
  options?: ExplainOptions,
): Explanation;
export function explain(
  policies: PolicyInput | readonly PolicyInput[],
  requests: readonly Request[],
  options?: ExplainOptions,
): Explanation[];
export function explain(
  policies: PolicyInput | readonly PolicyInput[],
  requests: Request | readonly Request[],
  { providers, nearest, ...options }: ExplainOptions = {},
): Explanation | Explanation[] {
  if (nearest !== undefined && !(Number.isInteger(nearest) && nearest >= 0)) {
    throw new MeshwardError('ERR_OPTION_INVALID', 'options.nearest: expected a whole number from 0 up');
  }
  const explainer = new Explainer(lowerInput(policies, options));
  const one = (request: Request): Explanation =>
    explainer.explain(request, explainer.decide(request, providers), nearest);
  try {
    return Array.isArray(requests) ? requests.map(one) : one(requests as Request);
  } finally {
    explainer.close();
  }
}
