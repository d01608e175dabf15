import { type ErrorCode, MeshwardError } from '../errors.js';
import type { TrustBundle } from '../spiffe/bundle.js';
import { parseDomainRoots, parsePemBundle } from '../spiffe/bundle-format.js';
import { parseCertificates, parsePrivateKey } from '../spiffe/pem.js';
import { reasonOf, shortened } from '../spiffe/reason.js';
import { parseRevocationLists } from '../spiffe/revocation-list.js';
import { MessageDecoder, resourceName } from '../xds/proto-json.js';
import { typeNameOf } from '../xds/protos.js';
import type { Identity } from './identity-source.js';
import { identityOf } from './own-svid.js';
import { type RevocationFile, withRevocations } from './revocation-file.js';

export const SECRET = 'envoy.extensions.transport_sockets.tls.v3.Secret';
const SPIFFE_VALIDATOR = 'envoy.extensions.transport_sockets.tls.v3.SPIFFECertValidatorConfig';

export interface Roots {
  readonly bundles: readonly TrustBundle[];
  /** istio-agent names the file of its revocation lists, and does not send them. */
  readonly revocationFile: RevocationFile | undefined;
}

interface DataSource {
  readonly inlineBytes?: string;
  readonly inlineString?: string;
  readonly filename?: string;
}

interface Validator {
  readonly '@type': string;
  readonly trustDomains?: readonly { readonly name?: string; readonly trustBundle?: DataSource }[];
}

interface Secret {
  readonly tlsCertificate?: { readonly certificateChain?: DataSource; readonly privateKey?: DataSource };
  readonly validationContext?: {
    readonly trustedCa?: DataSource;
    readonly crl?: DataSource;
    readonly customValidatorConfig?: { readonly typedConfig?: Validator };
  };
}

/** Our certificate and key, without roots. */
export function readCertificateSecret(resource: Uint8Array): Identity {
  return readSecret(resource, 'ERR_SVID_INVALID', ({ tlsCertificate }) => {
    if (!tlsCertificate) throw new Error('it holds no tls_certificate');
    const { certificateChain, privateKey, ...others } = tlsCertificate;
    refuseAny(others);
    return identityOf(
      parseCertificates(contentOf(certificateChain, 'certificate_chain'), 'certificate_chain'),
      parsePrivateKey(contentOf(privateKey, 'private_key'), 'private_key'),
      [],
    );
  });
}

export function readRootsSecret(resource: Uint8Array): Roots {
  return readSecret(resource, 'ERR_BUNDLE_INVALID', ({ validationContext }) => {
    if (!validationContext) throw new Error('it holds no validation_context');
    const { trustedCa, crl, customValidatorConfig, ...others } = validationContext;
    refuseAny(others);
    // Envoy too ignores trusted_ca beside a custom validator.
    const bundles = customValidatorConfig
      ? bundlesOf(customValidatorConfig.typedConfig)
      : [parsePemBundle(contentOf(trustedCa, 'trusted_ca'), 'trusted_ca')];
    if (crl?.filename) return { bundles, revocationFile: { path: crl.filename } };
    const hasContent = crl && Object.values(crl).some(Boolean);
    const lists = hasContent ? parseRevocationLists(contentOf(crl, 'crl'), 'crl') : [];
    return { bundles: withRevocations(bundles, lists), revocationFile: undefined };
  });
}

function bundlesOf(validator: Validator | undefined): TrustBundle[] {
  if (typeNameOf(validator?.['@type'] ?? '') !== SPIFFE_VALIDATOR) {
    throw new Error(`its validator ${validator?.['@type'] ?? 'without a type'} is not supported`);
  }
  if (!validator?.trustDomains) throw new Error('its validator names no trust domain');
  return validator.trustDomains.map(({ name = '', trustBundle }) =>
    parseDomainRoots(contentOf(trustBundle, 'trust_bundle'), name),
  );
}

function readSecret<Result>(resource: Uint8Array, code: ErrorCode, read: (secret: Secret) => Result): Result {
  try {
    return read(new MessageDecoder().decode(SECRET, resource));
  } catch (cause) {
    throw new MeshwardError(code, `the secret ${shortened(resourceName(resource))}: ${reasonOf(cause)}`, { cause });
  }
}

function contentOf(source: DataSource | undefined, field: string): Buffer {
  if (source?.inlineBytes !== undefined) return Buffer.from(source.inlineBytes, 'base64');
  if (source?.inlineString !== undefined) return Buffer.from(source.inlineString);
  throw new Error(`${field} must be given inline`);
}

/** The other fields narrow or widen trust, or keep the key elsewhere. */
function refuseAny(fields: object): void {
  const [name] = Object.keys(fields);
  if (name) throw new Error(`${name.replace(/[A-Z]/g, '_$&').toLowerCase()} is not supported`);
}
