import type { Field } from '../../policy/field.js';
import type { Labels, Workload } from '../../policy/istio/resources.js';
import { quote, unknownName } from '../../policy/nearest.js';
import { objectName } from '../../policy/options.js';
import { workloadIdOf } from '../../spiffe/x509-svid.js';

const LABEL_TEXT = /^[a-z\d](?:[\w./-]*[a-z\d])?$/i;

/** Which token earns which identity. */
export interface Entry {
  readonly spiffeId: string;
  readonly selectors: readonly Selector[];
  /** Equal for equal selectors, so no two entries of a config share one. */
  readonly key: string;
  readonly profile: Profile;
  /** Equal for equal profiles. */
  readonly profileKey: string;
}

/** All of an entry that its listener depends on. */
export interface Profile extends Workload {
  readonly federatesWith: readonly string[];
}

export interface Selector {
  /** Keys from the top of the token's payload. */
  readonly path: readonly string[];
  readonly value: string | number | boolean;
}

export interface EntryContext {
  readonly trustDomain: string;
  readonly issuers: readonly string[];
  readonly partners: readonly string[];
}

/** The ID in the control plane's own certificate. */
export function controlPlaneId(trustDomain: string): string {
  return `spiffe://${trustDomain}/meshward/control-plane`;
}

export function readEntries(list: Field, context: EntryContext): Entry[] {
  const taken = new Map<string, string>();
  return list.list((field) => {
    const entry = readEntry(field, context);
    const { key } = entry;
    if (taken.has(key)) field.fail(`has the same selectors as the entry for ${taken.get(key)}`);
    taken.set(key, entry.spiffeId);
    return entry;
  });
}

function readEntry(field: Field, { trustDomain, issuers, partners }: EntryContext): Entry {
  const given = field.fields(['spiffeId', 'selectors', 'namespace', 'labels', 'federatesWith']);
  const { spiffeId: idField = field.missing('spiffeId'), selectors = field.missing('selectors') } = given;
  const spiffeId = idField.string();
  const id = idField.check('invalid', () => workloadIdOf(spiffeId));
  if (id.trustDomain !== trustDomain) idField.fail(`must be in the trust domain ${quote(trustDomain)}`);
  if (spiffeId === controlPlaneId(trustDomain)) idField.fail("is the control plane's own ID");

  const inId = /^\/ns\/([^/]+)\//.exec(id.path)?.[1];
  const namespace = given.namespace ? objectName(given.namespace) : inId;
  if (inId && namespace !== inId) given.namespace?.fail(`the SPIFFE ID is in the namespace ${quote(inId)}`);

  const issuer = selectors.get('iss');
  if (issuer && !issuers.includes(issuer.string())) issuer.fail(unknownName('issuer', issuer.text, issuers));
  if (!issuer && issuers.length > 1) selectors.fail('needs "iss", or any of the issuers could claim this identity');

  const partner = (name: Field): string =>
    partners.includes(name.string()) ? name.text : name.fail(`${quote(name.text)} is not listed under "federation"`);
  const profile: Profile = {
    namespace: namespace ?? field.fail('needs "namespace", as its SPIFFE ID does not start with /ns/NAMESPACE/'),
    labels: readLabels(given.labels),
    federatesWith: [...new Set(given.federatesWith?.list(partner))].sort(),
  };
  const claims = readSelectors(selectors, []);
  return { spiffeId, selectors: claims, key: JSON.stringify(claims), profile, profileKey: JSON.stringify(profile) };
}

/** With a stray space or full stop in a label, the policies meant for the workload would pass it by. */
function readLabels(labels: Field | undefined): Labels {
  for (const label of labels?.entries() ?? []) {
    if (LABEL_TEXT.test(label.name) && LABEL_TEXT.test(label.string() || 'empty')) continue;
    label.fail('a label has only ASCII letters and digits, with ".", "_", "-" or "/" between them');
  }
  return labels?.stringMap() ?? {};
}

/** A map inside the map selects on a claim inside a claim. */
function readSelectors(field: Field, path: readonly string[]): Selector[] {
  if (path.length > 0 && field.kind !== 'map') {
    if (field.kind === 'number' && !(Math.abs(field.scalar as number) <= Number.MAX_SAFE_INTEGER)) {
      field.fail('is too large to tell from its neighbours; select on a claim that is a string');
    }
    const isScalar = field.kind === 'number' || field.kind === 'boolean';
    return [{ path, value: isScalar ? (field.scalar as number | boolean) : field.nonEmptyString() }];
  }
  const claims = field.entries().toSorted((a, b) => (a.name < b.name ? -1 : 1));
  if (claims.length === 0) field.fail('must name a claim, or every token would earn this identity');
  return claims.flatMap((claim) => readSelectors(claim, [...path, claim.name]));
}
