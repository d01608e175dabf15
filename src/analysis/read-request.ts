import type { Field } from '../policy/field.js';
import { quote } from '../policy/nearest.js';
import { foldAscii, utf8Bytes } from '../rules/bytes.js';
import { parseSocketIp } from '../rules/ip.js';
import type { Claims, Endpoint, NamedValues, Peer, Request } from '../rules/request.js';

const FIELDS = [
  'peer',
  'local',
  'sni',
  'method',
  'host',
  'path',
  'headers',
  'claims',
  'remoteIp',
  'attributes',
] as const;

/**
 * Reads a request that a person wrote. A misspelt field would be absent, and change the verdict, so it is refused.
 * Header names are folded, and text becomes the UTF-8 bytes that a client would send.
 */
export function readRequest(request: Field): Request {
  const { peer, local, sni, method, host, path, headers, claims, remoteIp, attributes } = request.fields(FIELDS);
  return {
    ...(peer && { peer: readPeer(peer) }),
    ...(local && { local: readEndpoint(local.fields(['ip', 'port'])) }),
    ...(sni && { sni: sni.string() }),
    ...(method && { method: utf8Bytes(method.string()) }),
    ...(host && { host: utf8Bytes(host.string()) }),
    ...(path && { path: utf8Bytes(path.string()) }),
    ...(headers && { headers: readNamedValues(headers, foldAscii, utf8Bytes) }),
    ...(claims && { claims: readClaims(claims) }),
    ...(remoteIp && { remoteIp: readIp(remoteIp) }),
    ...(attributes && { attributes: readNamedValues(attributes, String, String) }),
  };
}

function readPeer(peer: Field): Peer {
  const { principal, otherNames, ...endpoint } = peer.fields(['principal', 'ip', 'port', 'otherNames']);
  return {
    ...(principal && { principal: principal.string() }),
    ...readEndpoint(endpoint),
    ...(otherNames && { otherNames: otherNames.list((name) => name.string()) }),
  };
}

function readEndpoint({ ip, port }: { readonly ip?: Field; readonly port?: Field }): Endpoint {
  return { ...(ip && { ip: readIp(ip) }), ...(port && { port: port.integer(0, 0xffff) }) };
}

function readIp(ip: Field): string {
  return parseSocketIp(ip.string()) ? ip.text : ip.fail(`${quote(ip.text)} is not an IP address`);
}

function readClaims(claims: Field): Claims {
  claims.entries();
  return claims.plain() as Claims;
}

/** Names that are equal once spelt by `spellName` are one repeated value. */
function readNamedValues(
  map: Field,
  spellName: (name: string) => string,
  spellValue: (value: string) => string,
): NamedValues {
  const byName = new Map<string, string[]>();
  for (const entry of map.entries()) {
    if (entry.kind === 'null') continue;
    const name = spellName(entry.name);
    const values = byName.get(name) ?? [];
    for (const item of entry.kind === 'list' ? entry.items() : [entry]) values.push(spellValue(item.string()));
    byName.set(name, values);
  }
  return Object.fromEntries(Array.from(byName, ([name, values]) => [name, values.length === 1 ? values[0] : values]));
}
