import { type ByteString, utf8Bytes, wireBytes } from './bytes.js';
import { claimAt, splittersOf } from './claims.js';
import type { Reason } from './decision.js';
import { joinRepeats } from './headers.js';
import { isPort, parseSocketIp } from './ip.js';
import { normalizePath, withoutQuery } from './path.js';
import type { NamedValues, Request } from './request.js';
import type { ClaimAttribute, IpAttribute, RuleSet, StringAttribute } from './tree.js';

/** A request's attributes as one rule set's tests see them. */
export interface RequestView {
  /** Set when the request is refused before any rule runs. */
  readonly refusal: Reason | undefined;
  readonly port: number | undefined;
  /** Empty when the attribute is absent. */
  strings(attribute: StringAttribute): ByteString[];
  /** Values of every type. */
  claims(attribute: ClaimAttribute): unknown[];
  address(attribute: IpAttribute): number[] | undefined;
}

export function viewRequest(ruleSet: RuleSet, request: Request): RequestView {
  const { peer, local, headers } = request;
  const [sentPath] = listOf(request.path ?? own(headers, ':path'));
  const target = sentPath === undefined ? undefined : normalizePath(wireBytes(sentPath), ruleSet.pathNormalization);
  const addressTexts = { peerIp: peer?.ip, localIp: local?.ip, remoteIp: request.remoteIp ?? peer?.ip };

  function header(name: string): ByteString[] {
    if (name === ':path') return listOf(target);
    if (name === ':method') return listOf(request.method ?? own(headers, name)).map(wireBytes);
    if (name === ':authority' || name === 'host') {
      return listOf(request.host ?? own(headers, ':authority') ?? own(headers, 'host')).map(wireBytes);
    }
    return joinRepeats(name, listOf(own(headers, name))).map(wireBytes);
  }

  function claims({ path, listDepth }: ClaimAttribute): unknown[] {
    let values = [claimAt(request.claims, path, splittersOf(path, ruleSet.spaceDelimitedClaims))];
    for (let depth = 0; depth < listDepth; depth++) values = values.filter(Array.isArray).flat();
    return values.filter((value) => value !== undefined);
  }

  function strings(attribute: StringAttribute): ByteString[] {
    switch (attribute.kind) {
      case 'principal':
        return listOf(peer?.principal).map(utf8Bytes);
      case 'peerName':
        return peer?.principal === undefined ? [] : [peer.principal, ...(peer.otherNames ?? [])].map(utf8Bytes);
      case 'sni':
        return [utf8Bytes(request.sni ?? '')];
      case 'path':
        return listOf(target).map(withoutQuery);
      case 'header':
        return header(attribute.name);
      case 'custom':
        return listOf(own(request.attributes, attribute.name)).map(utf8Bytes);
      case 'claim':
        return claims(attribute)
          .filter((value) => typeof value === 'string')
          .map(utf8Bytes);
    }
  }

  function address(attribute: IpAttribute): number[] | undefined {
    const text = addressTexts[attribute];
    return text === undefined ? undefined : parseSocketIp(text);
  }

  let refusal: Reason | undefined;
  if (sentPath !== undefined && target === undefined) refusal = 'invalid-path';
  if (Object.values(addressTexts).some((text) => text !== undefined && !parseSocketIp(text))) {
    refusal = 'invalid-request';
  }
  if (local?.port !== undefined && !isPort(local.port)) refusal = 'invalid-request';
  return { refusal, port: local?.port, strings, claims, address };
}

function own(values: NamedValues | undefined, name: string): NamedValues[string] {
  return values && Object.hasOwn(values, name) ? values[name] : undefined;
}

function listOf(value: NamedValues[string]): string[] {
  return typeof value === 'string' ? [value] : [...(value ?? [])];
}
