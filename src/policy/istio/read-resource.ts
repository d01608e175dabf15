import type { Field } from '../field.js';
import type { RuleCounter } from '../limits.js';
import { nearestName, quote, unknownName } from '../nearest.js';
import type { Warn } from '../problems.js';
import { readEnvoyFilter } from './envoy-filter.js';
import { readPeerAuthentication } from './peer-authentication.js';
import { readAuthorizationPolicy, readDryRun } from './read-authorization.js';
import { readRequestAuthentication } from './request-authentication.js';
import type { Resource } from './resources.js';

const GROUP = 'security.istio.io';
const API_VERSIONS = [`${GROUP}/v1`, `${GROUP}/v1beta1`];
const KINDS = ['AuthorizationPolicy', 'PeerAuthentication', 'RequestAuthentication'] as const;
const RETIRED_GROUPS = ['rbac.istio.io', 'authentication.istio.io'];
/** The nearest real names of other projects, such as OpenShift's Authentication, are 4 edits away. */
const SLIP = 3;

/** Reads one Kubernetes object. It gives nothing for an object that has no bearing on security. */
export function readResource(document: Field, counter: RuleCounter, warn: Warn): Resource | undefined {
  const [apiVersion, kind] = [required(document, 'apiVersion'), required(document, 'kind')];
  const [group = ''] = apiVersion.string().split('/', 1);
  if (RETIRED_GROUPS.includes(group)) apiVersion.fail(`Istio has retired ${group}; use the kinds of ${GROUP}`);
  if (!nearestName(kind.string(), KINDS, SLIP) && !nearestName(group, [GROUP], SLIP)) {
    if (nearestName(kind.text, ['EnvoyFilter'], 1)) return readEnvoyFilter(document);
    if (group === 'extensions.istio.io')
      warn(kind.diagnostic(`a ${quote(kind.text)} extends Envoy, and is not applied`));
    return undefined;
  }
  const name = KINDS.find((known) => known === kind.text) ?? kind.fail(unknownName('kind', kind.text, KINDS));
  if (!API_VERSIONS.includes(apiVersion.text))
    apiVersion.fail(unknownName('apiVersion', apiVersion.text, API_VERSIONS));
  if (name === 'AuthorizationPolicy') return readAuthorizationPolicy(document, counter, warn);
  readDryRun(document, undefined, warn);
  return name === 'PeerAuthentication' ? readPeerAuthentication(document) : readRequestAuthentication(document);
}

function required(document: Field, name: string): Field {
  const field = document.get(name);
  if (field) return field;
  const slip = document.entries().find((entry) => entry.name !== name && nearestName(entry.name, [name]));
  return slip ? slip.fail(unknownName('field', slip.name, [name])) : document.missing(name);
}
