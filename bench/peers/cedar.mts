import { setFlagsFromString } from 'node:v8';
import cedarWasm from '@cedar-policy/cedar-wasm/nodejs';
import {
  type Clause,
  type Field,
  fieldsOf,
  isTemplate,
  type Rule,
  valuesOf,
  type Workload,
} from '../policies/model.mjs';
import type { Decide } from '../timing.mjs';

function expressionOf({ field, values, negated }: Clause): string {
  const options = values.map((value) => {
    if (field === 'remoteIp') return `ip(context.remoteIp).isInRange(ip("${value}"))`;
    if (field === 'group') return `context.group.contains("${value}")`;
    return `context["${field}"] ${value.includes('*') ? 'like' : '=='} "${value}"`;
  });
  return `${negated ? '!' : ''}(${options.join(' || ')})`;
}

let policySets = 0;

/** Nothing for a workload with regexes or templates, which Cedar lacks. */
export function cedar(workload: Workload): Decide | undefined {
  const { deny, allow, requests } = workload;
  if (allow.flat().some(({ field, values }) => field === 'pathRegex' || values.some(isTemplate))) return undefined;
  const policy = (effect: string) => (rule: Rule) =>
    `${effect} (principal, action, resource) when { ${rule.map(expressionOf).join(' && ')} };`;
  const preparsedPolicySetId = `set-${policySets++}`;
  const staticPolicies = [...deny.map(policy('forbid')), ...allow.map(policy('permit'))].join('\n');
  const parsed = cedarWasm.preparsePolicySet(preparsedPolicySetId, { staticPolicies });
  if (parsed.type !== 'success') throw new Error(JSON.stringify(parsed.errors[0]));

  const entity = (type: string): cedarWasm.EntityUid => ({ type, id: 'one' });
  const fields = fieldsOf(workload);
  const calls = requests.map((request): cedarWasm.StatefulAuthorizationCall => {
    const entry = (field: Field): [string, string | string[]] => {
      const values = valuesOf(request, field);
      return [field, field === 'group' ? [...values] : values.join()];
    };
    const context = Object.fromEntries(fields.map(entry));
    return {
      principal: entity('Peer'),
      action: entity('Action'),
      resource: entity('Server'),
      context,
      entities: [],
      preparsedPolicySetId,
    };
  });
  return (at) => {
    const answer = cedarWasm.statefulIsAuthorized(calls[at] as cedarWasm.StatefulAuthorizationCall);
    return answer.type === 'success' && answer.response.decision === 'allow';
  };
}

// When V8 inlines this call into Wasm, its deoptimiser aborts Node 20. A flag against all inlining would slow the
// floor too, so only this two-line function is left unoptimised.
setFlagsFromString('--allow-natives-syntax');
new Function('glue', '%NeverOptimizeFunction(glue)')(cedarWasm.statefulIsAuthorized);
