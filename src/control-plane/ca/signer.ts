import { createPublicKey, type X509Certificate } from 'node:crypto';
import { MeshwardError, printable } from '../../errors.js';
import { readSmallFile } from '../../identity/read-file.js';
import { type Issuer, issueLeaf, issueRoot } from '../../pki/issue.js';
import { generateKey, privateKeyPem } from '../../pki/keys.js';
import { fieldsOf, isSelfSigned } from '../../spiffe/certificate.js';
import { findPath } from '../../spiffe/certificate-path.js';
import { parseCertificates, parsePrivateKey } from '../../spiffe/pem.js';
import type { CaSettings } from '../config/config.js';
import { controlPlaneId } from '../config/entries.js';
import type { StoredSigner } from '../state/store.js';

/** A signing certificate with its key and roots, as PEM. */
export type Material = Pick<StoredSigner, 'chain' | 'key' | 'roots'>;

export interface Signer extends Issuer {
  readonly stored: StoredSigner;
  /** What goes between a leaf and the roots. */
  readonly intermediates: readonly X509Certificate[];
  readonly roots: readonly X509Certificate[];
  readonly notAfter: number;
}

export function openSigner(stored: StoredSigner): Signer {
  const chain = parseCertificates(stored.chain, 'a signing certificate');
  return {
    stored,
    certificate: chain[0],
    key: parsePrivateKey(stored.key, 'a signing key'),
    intermediates: chain.filter((certificate) => !isSelfSigned(certificate)),
    roots: parseCertificates(stored.roots, 'a root'),
    notAfter: Math.min(...chain.map((certificate) => fieldsOf(certificate).notAfter)),
  };
}

export async function makeRoot(trustDomain: string, { keyType, rootLifetimeMs }: CaSettings): Promise<Material> {
  const { certificate, key } = issueRoot({ key: await generateKey(keyType), trustDomain, lifetimeMs: rootLifetimeMs });
  return { chain: String(certificate), key: privateKeyPem(key), roots: String(certificate) };
}

/** Reads the user's CA, and proves with a trial certificate that workloads would accept what it signs. */
export async function readIntermediate(
  trustDomain: string,
  paths: NonNullable<CaSettings['intermediate']>,
): Promise<Material> {
  const chain = parseCertificates(await readSmallFile(paths.cert), paths.cert);
  const key = parsePrivateKey(await readSmallFile(paths.key), paths.key);
  const roots = parseCertificates(await readSmallFile(paths.roots), paths.roots);
  const [certificate] = chain;
  const unfit = (why: string) =>
    new MeshwardError('ERR_OPTION_INVALID', printable(`${paths.cert} cannot sign: ${why}`));
  if (!fieldsOf(certificate).isCa) throw unfit('its first certificate is not a CA');
  if (!certificate.checkPrivateKey(key)) throw unfit(`its first certificate does not go with the key in ${paths.key}`);
  const request = { publicKey: createPublicKey(key), spiffeId: controlPlaneId(trustDomain), lifetimeMs: 60_000 };
  const trial = issueLeaf({ certificate, key }, request);
  for (const role of ['client', 'server'] as const) {
    const path = findPath(trial, chain, { roots, revocationLists: [], role, now: Date.now() });
    if (typeof path === 'string') throw unfit(`by the roots in ${paths.roots}, ${path}`);
  }
  return { chain: chain.join(''), key: privateKeyPem(key), roots: roots.join('') };
}
