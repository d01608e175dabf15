import { REJECTIONS, type Rejected } from './outcome.js';
import type { Token } from './token.js';
import type { VerificationKey } from './verification-key.js';

export const MAX_SIGNATURE_CHECKS = 64;

/** The signature checks that one call may still cause, over all of its tokens and all providers. */
export interface CheckBudget {
  checksLeft: number;
}

const loadJose = () => import('jose/jws/flattened/verify');
let jose: ReturnType<typeof loadJose> | undefined;

/** The fingerprint of the key that signed this token. */
export async function findSigner(
  token: Token,
  keys: readonly VerificationKey[],
  budget: CheckBudget,
): Promise<string | Rejected> {
  const matching = keys.filter(
    ({ keyId, algorithm }) =>
      (!keyId || !token.keyId || keyId === token.keyId) && (!algorithm || algorithm === token.algorithm),
  );
  if (matching.length === 0) return REJECTIONS.noMatchingKey;
  const length = Buffer.byteLength(token.encodedSignature, 'base64url');
  // Envoy gives up at an Ed25519 key if the signature cannot be one.
  const end = matching.findIndex(
    ({ key, signatureBytes }) => key.asymmetricKeyType === 'ed25519' && signatureBytes !== length,
  );
  const candidates = (end < 0 ? matching : matching.slice(0, end))
    .filter(
      ({ distrust, suits, signatureBytes = length }) =>
        !distrust && signatureBytes === length && suits.test(token.algorithm),
    )
    // The key that the token names goes before those without a name, which could use up the budget.
    .sort((a, b) => Number(b.keyId === token.keyId) - Number(a.keyId === token.keyId));

  jose ??= loadJose();
  const { flattenedVerify } = await jose;
  const jws = { protected: token.encodedHeader, payload: token.encodedPayload, signature: token.encodedSignature };
  for (const { key, fingerprint, cost } of candidates) {
    if (budget.checksLeft < cost) return REJECTIONS.tooManyKeys;
    budget.checksLeft -= cost;
    try {
      await flattenedVerify(jws, key);
      return fingerprint;
    } catch {
      // Another key may have signed it.
    }
  }
  return end < 0 ? REJECTIONS.signature : REJECTIONS.ed25519Length;
}
