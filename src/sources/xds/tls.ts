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
const MESH_ROOTS = /^(?:ROOTCA|ALL|spiffe:\/\/[^/]+)$/;
/** Each would refuse some peer that the mesh's roots vouch for. */
const FURTHER_CHECKS = [
  'trustedCa',
  'systemRootCerts',
  'verifyCertificateHash',
  'verifyCertificateSpki',
  'crl',
  'customValidatorConfig',
  'maxVerifyDepth',
];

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

/** The SPIFFE IDs that a TLS context accepts. Refuses one that trusts other roots than the mesh's. */
export function acceptedPeersOf({ commonTlsContext: common }: TlsContext): PeerMatch[] {
  refuseFields(common, ['customHandshaker']);
  const combined = common?.combinedValidationContext;
  const roots = (combined ?? common)?.validationContextSdsSecretConfig?.name;
  if (roots !== undefined && !MESH_ROOTS.test(roots)) {
    refuse(`peers are verified by ${quote(roots)}, and only the mesh's own roots are supported`, 'transportSocket');
  }
  const validation = combined?.defaultValidationContext ?? common?.validationContext ?? {};
  refuseFields(validation, FURTHER_CHECKS);
  return nameMatchers(validation).map((matcher) => {
    const field = Field.of(matcher, 'matchSubjectAltNames');
    const match = stringMatch(field);
    if (!('ignoreCase' in match) || match.ignoreCase) return field.fail('safeRegex and ignoreCase are not supported');
    return { kind: match.kind, text: match.text };
  });
}

/** As in Envoy, the typed list replaces the older one. */
function nameMatchers({ matchTypedSubjectAltNames, matchSubjectAltNames = [] }: ValidationContext): readonly object[] {
  if (!matchTypedSubjectAltNames) return matchSubjectAltNames;
  const uris = matchTypedSubjectAltNames.filter(({ sanType }) => sanType === 'URI');
  if (uris.length === 0) refuse('names no URI, so no SPIFFE ID could pass', 'matchTypedSubjectAltNames');
  return uris.map(({ matcher = {} }) => matcher);
}
