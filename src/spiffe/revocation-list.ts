import { asn1 } from 'node-forge';
import { MeshwardError, printable } from '../errors.js';
import type { RevocationList } from './bundle.js';
import { childrenOf, type Der, extensionsOf, hexOf, isTagged, isUniversal, OID, parseDer } from './der.js';
import { comparableName } from './distinguished-name.js';
import { derValuesOf, type Encoded, isBlank } from './pem.js';
import { reasonOf } from './reason.js';

/**
 * Reads CRLs. They come by the same way as the roots and can only take trust away,
 * so their signatures and dates are not checked: a stale list still revokes.
 * Blank input holds none: istiod publishes an empty file until its CA has a list.
 */
export function parseRevocationLists(input: Encoded, what: string): RevocationList[] {
  try {
    if (isBlank(input)) return [];
    const lists = derValuesOf(input, 'X509 CRL').map(readList);
    if (lists.length === 0) throw new Error('it holds no revocation list');
    return lists;
  } catch (cause) {
    throw new MeshwardError('ERR_BUNDLE_INVALID', `${printable(what)} cannot be used: ${reasonOf(cause)}`, { cause });
  }
}

function readList(der: Buffer): RevocationList {
  const fields = childrenOf(childrenOf(parseDer(der))[0]);
  const [, issuer, thisUpdate, ...optional] = isUniversal(fields[0], asn1.Type.INTEGER) ? fields.slice(1) : fields;
  if (!isUniversal(thisUpdate, asn1.Type.UTCTIME) && !isUniversal(thisUpdate, asn1.Type.GENERALIZEDTIME)) {
    throw new Error('it is not a revocation list');
  }
  for (const wrapper of optional.filter((field) => isTagged(field, 0))) checkExtensions(childrenOf(wrapper)[0]);
  const entries = optional.filter((field) => isUniversal(field, asn1.Type.SEQUENCE)).flatMap(childrenOf);
  const serials = entries.map(childrenOf).map(([serial, , extensions]) => {
    checkExtensions(extensions);
    return hexOf(serial);
  });
  return { issuer: comparableName(issuer), serials: new Set(serials) };
}

/** Delta and indirect lists mark themselves with critical extensions. */
function checkExtensions(list: Der | undefined): void {
  for (const [oid, { critical }] of extensionsOf(list)) {
    if (critical && oid !== OID.issuingDistributionPoint) {
      throw new Error(`it has the critical extension ${oid}; delta and indirect lists are not supported`);
    }
  }
}
