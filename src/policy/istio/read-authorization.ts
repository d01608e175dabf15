import type { Field } from '../field.js';
import type { RuleCounter } from '../limits.js';
import { nearestName, quote } from '../nearest.js';
import type { Warn } from '../problems.js';
import { ATTACHMENT_FIELDS, readAttachment, readSpec } from './attachment.js';
import { readRule } from './read-rule.js';
import type { AuthorizationPolicy, PolicyAction } from './resources.js';

const DRY_RUN = 'istio.io/dry-run';
/** Go's `strconv.ParseBool`. */
const TRUE = ['true', 'True', 'TRUE', 't', 'T', '1'];
const FALSE = ['false', 'False', 'FALSE', 'f', 'F', '0'];

export function readAuthorizationPolicy(document: Field, counter: RuleCounter, warn: Warn): AuthorizationPolicy {
  const attachment = readAttachment(document);
  const spec = readSpec(document, [...ATTACHMENT_FIELDS, 'action', 'provider', 'rules']);
  const action = spec.action?.oneOf(['ALLOW', 'DENY', 'AUDIT', 'CUSTOM']) ?? 'ALLOW';
  const count = spec.rules?.items().length ?? 0;
  counter.add(Math.max(1, count), spec.rules?.position ?? attachment.position);
  if (count === 0 && (action === 'DENY' || action === 'CUSTOM')) {
    spec.action?.fail(`a ${action} policy without rules never applies; write "rules: [{}]" to match every call`);
  }
  const provider = spec.provider?.fields(['name']).name?.nonEmptyString();
  if (action !== 'CUSTOM') spec.provider?.fail(`only a CUSTOM policy has a provider, and this one is ${action}`);
  else if (!provider) spec.action?.fail('a CUSTOM policy needs "provider.name"');
  return {
    kind: 'AuthorizationPolicy',
    ...attachment,
    action,
    dryRun: readDryRun(document, action, warn),
    provider,
    rules: spec.rules?.list((rule) => readRule(rule, action, warn)) ?? [],
  };
}

/** `action` is absent for the kinds that have no dry run. */
export function readDryRun(document: Field, action: PolicyAction | undefined, warn: Warn): boolean {
  let dryRun = false;
  for (const annotation of document.get('metadata')?.get('annotations')?.entries() ?? []) {
    if (annotation.name === DRY_RUN) {
      if (action !== 'ALLOW' && action !== 'DENY') annotation.fail('only an ALLOW or a DENY policy can be a dry run');
      dryRun = TRUE.includes(annotation.string());
      if (!dryRun && !FALSE.includes(annotation.text)) {
        annotation.fail(`expected "true" or "false", found ${quote(annotation.text)}`);
      }
    } else if (nearestName(annotation.name, [DRY_RUN], 2)) {
      warn(
        annotation.diagnostic(`the policy is enforced, as this annotation means nothing; did you mean "${DRY_RUN}"?`),
      );
    }
  }
  return dryRun;
}
