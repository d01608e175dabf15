import { createPublicKey, type KeyObject, verify } from 'node:crypto';
import { messageOf } from '../errors.js';
import { invalidSvid } from '../spiffe/certificate.js';
import { bytesOf, childrenOf, encodeDer, oidOf, parseDer } from '../spiffe/der.js';
import { derValuesOf, formatPem } from '../spiffe/pem.js';
import { distinguishedName, integer, publicKeyInfo, SIGNATURE_ALGORITHMS, sequence, signed, tagged } from './encode.js';

const LABEL = 'CERTIFICATE REQUEST';
const MAX_CSR_LENGTH = 16 * 1024;
const RSA_BITS = { least: 2048, most: 8192 };
const CURVES: unknown[] = ['prime256v1', 'secp384r1', 'secp521r1'];

/** A PEM signing request. It asks for no name, as Citadel takes the identity from the caller's token. */
export function createCsr(key: KeyObject): string {
  const content = sequence(integer(0), distinguishedName({}), publicKeyInfo(key), tagged(0, []));
  return formatPem(
    LABEL,
    signed(key, () => content),
  );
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
    throw invalidSvid(`the signing request cannot be used: ${messageOf(cause)}`, cause);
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
