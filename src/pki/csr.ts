import { createPublicKey, type KeyObject, verify } from 'node:crypto';
import { asn1 } from 'node-forge';
import { invalidSvid } from '../spiffe/certificate.js';
import { bytesOf, childrenOf, type Der, encodeDer, NameForm, OID, oidOf, parseDer } from '../spiffe/der.js';
import { derValuesOf, formatPem } from '../spiffe/pem.js';
import { reasonOf } from '../spiffe/reason.js';
import {
  extension,
  integer,
  objectId,
  primitive,
  publicKeyInfo,
  SIGNATURE_ALGORITHMS,
  sequence,
  set,
  signed,
  tagged,
} from './encode.js';

const LABEL = 'CERTIFICATE REQUEST';
const MAX_CSR_LENGTH = 16 * 1024;
const RSA_BITS = { least: 2048, most: 8192 };
const CURVES: unknown[] = ['prime256v1', 'secp384r1', 'secp521r1'];

/** A PEM signing request in istio-agent's form, from which istiod's RA allows no departure. */
export function createCsr(key: KeyObject, spiffeId?: string): string {
  // istiod 1.24 insists even on the empty organization.
  const subject = sequence(set(sequence(objectId(OID.organization), primitive(asn1.Type.PRINTABLESTRING, ''))));
  const content = sequence(integer(0), subject, publicKeyInfo(key), tagged(0, spiffeId ? [nameRequest(spiffeId)] : []));
  return formatPem(
    LABEL,
    signed(key, () => content),
  );
}

function nameRequest(spiffeId: string): Der {
  const names = extension(OID.subjectAltName, sequence(tagged(NameForm.uri, spiffeId)), { critical: true });
  return sequence(objectId(OID.extensionRequest), set(sequence(names)));
}

/** The public key of a PEM signing request that was signed with that key. Its names are ignored. */
export function publicKeyOfCsr(pem: string): KeyObject {
  try {
    if (pem.length > MAX_CSR_LENGTH) throw new Error(`it is longer than ${MAX_CSR_LENGTH} bytes`);
    const [der, ...more] = [...derValuesOf(pem, LABEL), ...derValuesOf(pem, `NEW ${LABEL}`)];
    if (!der || more.length > 0) throw new Error(`it must be one PEM ${LABEL}`);
    const [content, algorithm, signature] = childrenOf(parseDer(der));
    const key = createPublicKey({ key: encodeDer(childrenOf(content)[2]), format: 'der', type: 'spki' });
    checkStrength(key);
    const algorithmId = oidOf(childrenOf(algorithm)[0]);
    const scheme = SIGNATURE_ALGORITHMS.find(({ oid }) => oid === algorithmId);
    if (!scheme || scheme.keyType !== key.asymmetricKeyType) {
      throw new Error('it must be signed with RSA PKCS #1 or ECDSA, and SHA-256, SHA-384 or SHA-512');
    }
    if (!verify(scheme.hash, encodeDer(content), key, Buffer.from(bytesOf(signature).slice(1), 'latin1'))) {
      throw new Error('its signature is wrong');
    }
    return key;
  } catch (cause) {
    throw invalidSvid(`the signing request cannot be used: ${reasonOf(cause)}`, cause);
  }
}

function checkStrength({ asymmetricKeyType, asymmetricKeyDetails }: KeyObject): void {
  const { modulusLength = 0, publicExponent = 0n, namedCurve } = asymmetricKeyDetails ?? {};
  const isSoundRsa =
    modulusLength >= RSA_BITS.least &&
    modulusLength <= RSA_BITS.most &&
    publicExponent >= 3n &&
    publicExponent < 2n ** 31n;
  if (asymmetricKeyType === 'rsa' ? !isSoundRsa : !CURVES.includes(namedCurve)) {
    throw new Error(`its key must be RSA of ${RSA_BITS.least} to ${RSA_BITS.most} bits, or on P-256, P-384 or P-521`);
  }
}
