// istiod's own CA takes our identity from the token. An external CA signs the CSR as it is, so istiod's RA and
// cert-manager's istio-csr refuse one that does not name that same identity. A wrong guess earns only a refusal.
import type { X509Certificate } from 'node:crypto';
import { fieldsOf, namesOf } from '../spiffe/certificate.js';
import { NameForm } from '../spiffe/der.js';
import { SpiffeId } from '../spiffe/spiffe-id.js';

const DEFAULT_TRUST_DOMAIN = 'cluster.local';
/** Each guess costs a request, and a file of roots can be long. */
const MAX_ROOTS_READ = 4;

export interface IdEvidence {
  readonly token: string | undefined;
  /** The ID of the certificate in hand. */
  readonly heldId: string | undefined;
  /** `TRUST_DOMAIN`, `POD_NAMESPACE` and `SERVICE_ACCOUNT` are read, as istio-agent reads them. */
  readonly env: NodeJS.ProcessEnv;
  /** The trust domain that the application named. */
  readonly trustDomain: string | undefined;
  /** The roots that vouch for the CA. */
  readonly roots: readonly X509Certificate[];
}

/** The IDs that the CA may know us by, the likeliest first. Empty when nothing says who we are. */
export function candidateIds(evidence: IdEvidence): string[] {
  const { token, heldId, env } = evidence;
  const subject = subjectOf(token);
  const [, namespace, account] = /^system:serviceaccount:([^:/]+):([^:/]+)$/.exec(subject) ?? [];
  const inEachDomain = (ns: string | undefined, sa: string | undefined): string[] =>
    ns && sa ? trustDomainsOf(evidence).map((domain) => `spiffe://${domain}/ns/${ns}/sa/${sa}`) : [];
  const ids = account
    ? [...inEachDomain(namespace, account), heldId]
    : [subject, heldId, ...inEachDomain(env.POD_NAMESPACE, env.SERVICE_ACCOUNT)];
  return [...new Set(ids)].filter((id): id is string => Boolean(parseId(id)?.path));
}

function trustDomainsOf({ heldId, env, trustDomain, roots: allRoots }: IdEvidence): string[] {
  const roots = allRoots.slice(0, MAX_ROOTS_READ);
  const subjects = roots.map((root) => fieldsOf(root).subject);
  const domains = [
    parseId(heldId)?.trustDomain,
    trustDomain,
    env.TRUST_DOMAIN,
    ...roots.flatMap((root) => namesOf(root, NameForm.uri).slice(0, 1)).map((uri) => parseId(uri)?.trustDomain),
    // istiod's self-signed root has the trust domain as its whole subject. Other roots often have it among more.
    ...subjects.map((subject) => /^O=([\w-]+\.[\w.-]+)$/.exec(subject)?.[1]),
    DEFAULT_TRUST_DOMAIN,
    ...subjects.flatMap((subject) => subject.split(/[,+]/, 8).map((part) => /^O=(.*)/.exec(part)?.[1])),
  ];
  // Istio writes a dot for the "@" of a trust domain.
  return domains.flatMap((domain) => (domain ? [domain.replaceAll('@', '.')] : []));
}

/** Our own token needs no verifying. It need not be a JWT at all. */
function subjectOf(token = ''): string {
  try {
    const { sub } = JSON.parse(Buffer.from(token.split('.', 2)[1] ?? '', 'base64url').toString());
    return typeof sub === 'string' ? sub : '';
  } catch {
    return '';
  }
}

function parseId(text = ''): SpiffeId | undefined {
  try {
    return SpiffeId.parse(text);
  } catch {
    return undefined;
  }
}
