// What a kubeconfig and its exec plugins both hold.
import { dirname, resolve } from 'node:path';
import type { ConnectionOptions } from 'node:tls';
import type { Field } from '../../policy/field.js';
import { type Encoded, parseCertificates, parsePrivateKey } from '../../spiffe/pem.js';

/** Unlike a Field's own readers, this never quotes the value. */
export function tokenOf(field: Field | undefined): string | undefined {
  const token = field?.text.trim();
  if (field && (field.kind !== 'string' || !/^[!-~]*$/.test(token ?? '')))
    field.fail('expected one word of ASCII text');
  return token || undefined;
}

export function clientCertificate(chain: Encoded | undefined, key: Encoded | undefined): ConnectionOptions | undefined {
  if (!chain && !key) return undefined;
  if (!chain || !key) throw new Error('one is given without the other');
  const certificates = parseCertificates(chain, 'the certificate');
  const privateKey = parsePrivateKey(key, 'the key');
  if (!certificates[0].checkPrivateKey(privateKey)) throw new Error("the key is not the certificate's");
  return { cert: certificates.join(''), key: privateKey.export({ type: 'pkcs8', format: 'pem' }) };
}

/** A path is relative to the kubeconfig that names it. */
export function pathOf(field: Field): string {
  return resolve(dirname(field.position?.file ?? ''), field.nonEmptyString());
}
