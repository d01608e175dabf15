// A policy line for each rule, and a column for each field. Each cell's test is prepared once, which favours casbin.
import { createRequire } from 'node:module';
import { fieldsOf, type Rule, valuesOf, type Workload } from '../policies/model.mjs';
import type { Decide } from '../timing.mjs';
import { passes, testOf } from './hand-tests.mjs';

// Its CommonJS build decides over twice as fast as its ES module.
const { newEnforcer, newModelFromString }: typeof import('casbin') = createRequire(import.meta.url)('casbin');

export async function casbin(workload: Workload): Promise<Decide> {
  const fields = fieldsOf(workload);
  const unlessDenied = workload.deny.length > 0 ? ' && !some(where (p.eft == deny))' : '';
  const enforcer = await newEnforcer(
    newModelFromString(
      [
        `[request_definition]\nr = ${fields.join(', ')}`,
        `[policy_definition]\np = ${fields.join(', ')}, eft`,
        `[policy_effect]\ne = some(where (p.eft == allow))${unlessDenied}`,
        `[matchers]\nm = ${fields.map((field) => `passes(r.${field}, p.${field})`).join(' && ')}`,
      ].join('\n'),
    ),
  );
  const cells = new Map<string, (sent: readonly string[]) => boolean>();
  const lineOf = (rule: Rule, effect: string): string[] => [
    ...fields.map((column) => {
      const tests = rule.filter(({ field }) => field === column).map(testOf);
      const name = String(cells.size);
      cells.set(name, (sent) =>
        tests.every(
          ({ negated, values }) => values.some((value) => sent.some((one) => passes(value, one))) !== negated,
        ),
      );
      return name;
    }),
    effect,
  ];
  await enforcer.addFunction('passes', (sent: readonly string[], cell: string) => cells.get(cell)?.(sent) === true);
  // Adding lines through the API searches the earlier ones for each.
  const lines = enforcer.getModel().model.get('p')?.get('p')?.policy;
  for (const rule of workload.deny) lines?.push(lineOf(rule, 'deny'));
  for (const rule of workload.allow) lines?.push(lineOf(rule, 'allow'));
  const requests = workload.requests.map((request) => fields.map((field) => valuesOf(request, field)));
  return (at) => enforcer.enforceSync(...(requests[at] ?? []));
}
