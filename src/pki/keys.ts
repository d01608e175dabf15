import { generateKeyPair, type KeyObject } from 'node:crypto';
import { promisify } from 'node:util';
import { MeshwardError } from '../errors.js';

/** RSA of 2048 bits, or ECDSA on P-256. */
export type KeyType = 'rsa' | 'p256';

const generate = promisify(generateKeyPair);

/** A new private key, made off the event loop. */
export async function generateKey(type: KeyType): Promise<KeyObject> {
  checkKeyType(type);
  const pair = await (type === 'rsa'
    ? generate('rsa', { modulusLength: 2048 })
    : generate('ec', { namedCurve: 'P-256' }));
  return pair.privateKey;
}

function checkKeyType(type: KeyType): void {
  if (type !== 'rsa' && type !== 'p256') {
    throw new MeshwardError('ERR_OPTION_INVALID', "the key type must be 'rsa' or 'p256'");
  }
}

/** PKCS #8. */
export function privateKeyPem(key: KeyObject): string {
  return key.export({ type: 'pkcs8', format: 'pem' }).toString();
}
