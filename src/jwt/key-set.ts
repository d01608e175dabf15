import { MeshwardError } from '../errors.js';
import { isCertificateMap, parseKeySetText } from '../rules/key-set-text.js';
import { isJsonObject } from './token.js';
import {
  keyFromCertificate,
  keyFromJwk,
  MAX_RSA_BITS,
  MIN_RSA_BITS,
  textOf,
  type VerificationKey,
} from './verification-key.js';

const MAX_KEYS = 1000;
const PRIVATE_MEMBERS = ['d', 'p', 'q', 'dp', 'dq', 'qi', 'oth'];

export interface KeySet {
  readonly keys: readonly VerificationKey[];
  /** Whether it lists nothing that is meant for signatures, which is how an issuer withdraws its last key. */
  readonly withdrawsAll: boolean;
  /** A fault to report: that no key is usable, or that one meant for signatures is not. */
  readonly complaint: string | undefined;
  /** Risks that its owner should hear of. */
  readonly warnings: readonly string[];
}

interface Entry {
  readonly key: VerificationKey | undefined;
  /** By its `use`, or by an `alg` that may also be a slip of the pen. */
  readonly isForEncryption: boolean;
  readonly isMarkedForEncryption: boolean;
  readonly hasPrivateHalf: boolean;
}

/** As {@link readKeySet}, for config in which an unusable key is a mistake. */
export function parseKeySet(text: string): readonly VerificationKey[] {
  const { keys, complaint } = readKeySet(text);
  if (complaint) throw new MeshwardError('ERR_POLICY_INVALID', complaint);
  return keys;
}

/**
 * The keys of a JWK Set, or of Google's map from key ID to certificate. Like Envoy it skips those that it cannot read,
 * since issuers list keys for other purposes too. Throws if the text is no key set at all.
 */
export function readKeySet(text: string): KeySet {
  const entries = readEntries(parse(text));
  const keys = entries.flatMap(({ key }) => key ?? []);
  /** Names the first entry of a kind, so that a large set makes no flood. */
  const about = (isOne: (entry: Entry) => boolean, remark: string): string[] => {
    const place = entries.findIndex(isOne);
    return place < 0 ? [] : [`key ${place + 1} of the JWKS ${remark}`];
  };
  const [complaint] = [
    ...about(
      ({ key }) => key?.distrust === 'placeholder',
      "is the placeholder that istiod sends when it cannot fetch an issuer's keys, and verifies nothing; see istiod's log",
    ),
    ...(keys.length === 0 ? ['the JWKS has no key that can verify a token'] : []),
    ...about(
      ({ key, isForEncryption }) => !key && !isForEncryption,
      'is malformed or of an unsupported type, and verifies nothing',
    ),
  ];
  const warnings = [
    ...about(
      ({ key, hasPrivateHalf }) => hasPrivateHalf && key?.distrust !== 'placeholder',
      'comes with its private key, so whoever can read the set can use it; replace the key, and list only the public half',
    ),
    ...about(
      ({ key }) => key?.distrust === 'size',
      `is an RSA key of under ${MIN_RSA_BITS} or over ${MAX_RSA_BITS} bits, and verifies nothing`,
    ),
  ];
  const withdrawsAll = keys.length === 0 && entries.every(({ isMarkedForEncryption }) => isMarkedForEncryption);
  return { keys, withdrawsAll, complaint, warnings };
}

function parse(text: string): unknown {
  if (text.trim() === '') throw invalid('is empty');
  if (text.includes('\0')) throw invalid('is not UTF-8 text');
  const set = parseKeySetText(text.trim());
  if (set === undefined) throw invalid('is not JSON; look for a comment or text around it');
  return set;
}

function readEntries(set: unknown): Entry[] {
  if (isCertificateMap(set)) {
    return limited(Object.entries(set)).map(([keyId, pem]) => ({
      key: unlessMalformed(() => keyFromCertificate(keyId, pem)),
      isForEncryption: false,
      isMarkedForEncryption: false,
      hasPrivateHalf: pem.includes('PRIVATE KEY-----'),
    }));
  }
  if (!isJsonObject(set) || !Array.isArray(set.keys)) throw invalid('has no "keys" list');
  return limited(set.keys).map((entry) => {
    const jwk = isJsonObject(entry) ? entry : {};
    return {
      key: unlessMalformed(() => keyFromJwk(jwk)),
      isForEncryption: jwk.use === 'enc' || /^(RSA|ECDH)/.test(textOf(jwk.alg)),
      isMarkedForEncryption: jwk.use === 'enc',
      hasPrivateHalf: PRIVATE_MEMBERS.some((name) => jwk[name]),
    };
  });
}

function limited<Item>(entries: readonly Item[]): readonly Item[] {
  if (entries.length <= MAX_KEYS) return entries;
  throw new MeshwardError('ERR_LIMIT_EXCEEDED', `the JWKS has over ${MAX_KEYS} keys`);
}

function unlessMalformed(read: () => VerificationKey): VerificationKey | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

function invalid(fault: string): MeshwardError {
  return new MeshwardError('ERR_POLICY_INVALID', `the JWKS ${fault}`);
}
