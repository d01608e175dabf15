import { stringMatch } from '../../policy/envoy/matchers.js';
import { Field } from '../../policy/field.js';
import { quote } from '../../policy/nearest.js';
import { typeNameOf } from '../../xds/protos.js';
import type { PeerMatch } from '../snapshot.js';
import type { TlsContext, TransportSocket, ValidationContext } from './messages.js';
import { refuse, refuseFields } from './refuse.js';

const RAW_BUFFER = 'envoy.extensions.transport_sockets.raw_buffer.v3.RawBuffer';
const TLS_PACKAGE = 'envoy.extensions.transport_sockets.tls.v3';
/** What istiod and SPIRE call the mesh's own roots, which are those that the identity source holds. */
export const MESH_ROOTS = /^(?:ROOTCA|ALL|spiffe:\/\/[^/]+)$/;
/** Each would refuse some peer that the roots vouch for. */
const FURTHER_CHECKS = [
  'verifyCertificateHash',
  'verifyCertificateSpki',
  'crl',
  'customValidatorConfig',
  'maxVerifyDepth',
];
const TLS_VERSIONS = ['TLS_AUTO', 'TLSv1_0', 'TLSv1_1', 'TLSv1_2', 'TLSv1_3'];

/** A transport socket's TLS settings, or `undefined` for plaintext. */
export function tlsContextOf(
  socket: TransportSocket | undefined,
  type: 'DownstreamTlsContext' | 'UpstreamTlsContext',
): TlsContext | undefined {
  if (!socket) return undefined;
  const name = socket.typedConfig ? typeNameOf(socket.typedConfig['@type']) : (socket.name ?? '');
  if (name === RAW_BUFFER || name === 'envoy.transport_sockets.raw_buffer') return undefined;
  if (name !== `${TLS_PACKAGE}.${type}`) refuse(`${quote(name)} is not supported`, 'transportSocket');
  return socket.typedConfig;
}

export function minTlsVersionOf({ commonTlsContext: common }: TlsContext): 'TLSv1.3' | undefined {
  const minimum = common?.tlsParams?.tlsMinimumProtocolVersion ?? 'TLS_AUTO';
  return Field.of(minimum, 'tlsMinimumProtocolVersion').oneOf(TLS_VERSIONS) === 'TLSv1_3' ? 'TLSv1.3' : undefined;
}

/** How a TLS context verifies its peer: the name of the secret with its roots, if any, and its own settings. */
export function validationOf({ commonTlsContext: common }: TlsContext): {
  readonly rootsName: string | undefined;
  readonly validation: ValidationContext;
} {
  refuseFields(common, ['customHandshaker']);
  const combined = common?.combinedValidationContext;
  const validation = combined?.defaultValidationContext ?? common?.validationContext ?? {};
  refuseFields(validation, FURTHER_CHECKS);
  return { rootsName: (combined ?? common)?.validationContextSdsSecretConfig?.name, validation };
}

/** The SPIFFE IDs that a TLS context accepts. Refuses one that trusts other roots than the mesh's. */
export function acceptedPeersOf(tls: TlsContext): PeerMatch[] {
  const { rootsName, validation } = validationOf(tls);
  if (rootsName !== undefined && !MESH_ROOTS.test(rootsName)) {
    refuse(`peers are verified by ${quote(rootsName)}, and only the mesh's own roots are supported`, 'transportSocket');
  }
  refuseFields(validation, ['trustedCa', 'systemRootCerts']);
  return acceptedNamesOf(validation, ['URI']);
}

/** The matchers for SANs of these types. As in Envoy, the typed list replaces the older one. */
export function acceptedNamesOf(validation: ValidationContext, types: readonly string[]): PeerMatch[] {
  const typed = validation.matchTypedSubjectAltNames?.filter(({ sanType }) => types.includes(String(sanType)));
  if (typed?.length === 0) refuse(`names no ${types.join(' or ')}, so no peer could pass`, 'matchTypedSubjectAltNames');
  const matchers = typed?.map(({ matcher = {} }) => matcher) ?? validation.matchSubjectAltNames ?? [];
  return matchers.map((matcher) => {
    const field = Field.of(matcher, 'matchSubjectAltNames');
    const match = stringMatch(field);
    if (!('ignoreCase' in match) || match.ignoreCase) return field.fail('safeRegex and ignoreCase are not supported');
    return { kind: match.kind, text: match.text };
  });
}
