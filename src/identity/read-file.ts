import { readFile, stat } from 'node:fs/promises';
import type { ConnectionOptions } from 'node:tls';
import { MeshwardError, messageOf, printable } from '../errors.js';
import { trustAnchors } from '../network/trust-anchors.js';
import { MAX_INPUT_BYTES, parseCertificates } from '../spiffe/pem.js';

export async function readSmallFile(path: string): Promise<Buffer> {
  try {
    const stats = await stat(path);
    if (!stats.isFile()) throw new Error('it is not a file');
    if (stats.size <= MAX_INPUT_BYTES) return await readFile(path);
  } catch (cause) {
    throw new MeshwardError('ERR_SOURCE_UNAVAILABLE', printable(`cannot read ${path}: ${messageOf(cause)}`), { cause });
  }
  throw new MeshwardError('ERR_LIMIT_EXCEEDED', `${printable(path)} is larger than ${MAX_INPUT_BYTES} bytes`);
}

/** Checks an HTTPS server by its host name, against the roots in this file or else Node's own. */
export async function webPkiOptions(roots: string | undefined): Promise<ConnectionOptions> {
  const certificates = roots && parseCertificates(await readSmallFile(roots), roots, 'ERR_BUNDLE_INVALID');
  // Stated, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn it off.
  return { rejectUnauthorized: true, ...(certificates && trustAnchors(certificates.map(String))) };
}
