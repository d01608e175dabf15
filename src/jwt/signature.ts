import type { VerificationKey } from './key-set.js';
import { REJECTIONS, type Rejected } from './outcome.js';
import type { Token } from './token.js';

const ED25519_SIGNATURE_BYTES = 64;

const loadJose = () => import('jose/jws/flattened/verify');
let jose: ReturnType<typeof loadJose> | undefined;

/** The fingerprint of the key that signed this token. */
export async function findSigner(token: Token, keys: readonly VerificationKey[]): Promise<string | Rejected> {
  const candidates = keys.filter(
    ({ keyId, algorithm }) =>
      (!keyId || !token.keyId || keyId === token.keyId) && (!algorithm || algorithm === token.algorithm),
  );
  if (candidates.length === 0) return REJECTIONS.noMatchingKey;
  jose ??= loadJose();
  const { flattenedVerify } = await jose;
  const signature = Buffer.from(token.encodedSignature, 'base64url');
  const jws = {
    protected: token.encodedHeader,
    payload: token.encodedPayload,
    signature: signature.toString('base64url'),
  };
  for (const { key, fingerprint } of candidates) {
    if (key.asymmetricKeyType === 'ed25519' && signature.length !== ED25519_SIGNATURE_BYTES) {
      return REJECTIONS.ed25519Length;
    }
    try {
      await flattenedVerify(jws, key);
      return fingerprint;
    } catch {
      // jose also refuses a key of the wrong type for the algorithm, such as a public key for an HMAC.
    }
  }
  return REJECTIONS.signature;
}
