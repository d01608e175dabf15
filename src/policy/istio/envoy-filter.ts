import { PolicyError } from '../../errors.js';
import type { Field } from '../field.js';
import type { Warn } from '../problems.js';
import { readAttachment, readSelector } from './attachment.js';
import type { EnvoyFilter } from './resources.js';
import { describe } from './select.js';

const SECURITY_FILTER = /\bfilters?\.(http|network)\.(rbac|jwt_authn|ext_authz)\b/;

export function readEnvoyFilter(document: Field): EnvoyFilter {
  const spec = document.get('spec');
  const patches = spec?.get('configPatches')?.items() ?? [];
  return {
    kind: 'EnvoyFilter',
    ...readAttachment(document),
    selector: readSelector(spec?.get('workloadSelector')?.get('labels')),
    patchesSecurity: patches.some((patch) => {
      const context = patch.get('match')?.get('context')?.text;
      if (context === 'SIDECAR_OUTBOUND' || context === 'GATEWAY') return false;
      // An insertion only uses its match to find a place, which is often beside the RBAC filter.
      const change = patch.get('patch');
      return namesSecurityFilter(change?.get('operation')?.text.startsWith('INSERT') ? change : patch);
    }),
  };
}

function namesSecurityFilter(field: Field): boolean {
  return SECURITY_FILTER.test(`${field.name} ${field.text}`) || field.children.some(namesSecurityFilter);
}

/** There is no Envoy to patch. Where a sidecar would decide differently for that, nothing is compiled. */
export function reportEnvoyFilter(filter: EnvoyFilter, warn: Warn): void {
  const { position } = filter;
  if (!filter.patchesSecurity) {
    warn({ position, message: `${describe(filter)} selects this workload, and is not applied` });
    return;
  }
  const advice = 'write its rules as Istio resources, or take the config from istiod with xds()';
  const message = `${describe(filter)} changes this workload's security filters, and cannot be applied; ${advice}`;
  throw new PolicyError([{ position, message }]);
}
