import { KeyStore } from '#dist/jwt/key-store';
import { TokenVerifier } from '#dist/jwt/token-verifier';

/** A verifier of any issuer's tokens. `verdictOf` gives true, or the refusal's message. */
export function verifying(t, keys, options) {
  const errors = [];
  const store = new KeyStore({ onError: (error) => errors.push(error), onWarning() {}, ...options });
  t.after(() => store.close());
  return { store, errors, ...verifierIn(store, keys) };
}

export function verifierIn(store, keys, rules) {
  const verifier = new TokenVerifier({ issuer: '', audiences: [], clockSkewSeconds: 60, keys, ...rules }, store);
  const verdictOf = async (token) => {
    const verdict = await verifier.verify(token);
    return verdict.ok || verdict.message;
  };
  return { verifier, verdictOf };
}

export const inline = ({ jwks }) => ({ kind: 'inline', jwks });
export const remote = (uri, timeoutMs = 20_000) => ({ kind: 'uri', uri, timeoutMs });
export const keySet = (...keys) => JSON.stringify({ keys });

export const NO_KEY = "Jwks doesn't have key to match kid or alg from Jwt";
