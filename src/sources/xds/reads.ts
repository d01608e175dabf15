import type { Condition } from '../../rules/tree.js';

/** The parts of a request that some conditions test, as far as a connection manager can change them. */
export interface Reads {
  readonly headers: ReadonlySet<string>;
  readonly remoteIp: boolean;
}

export function readsOf(conditions: Iterable<Condition>): Reads {
  const headers = new Set<string>();
  let remoteIp = false;
  // A set visits what is added on the way, and a route's condition once, however many rules share it.
  const all = new Set(conditions);
  for (const condition of all) {
    if (condition.kind === 'and' || condition.kind === 'or') for (const part of condition.conditions) all.add(part);
    else if (condition.kind === 'not') all.add(condition.condition);
    else if (condition.kind === 'ip') remoteIp ||= condition.attribute === 'remoteIp';
    else if (condition.kind !== 'port' && condition.attribute.kind === 'header') headers.add(condition.attribute.name);
  }
  return { headers, remoteIp };
}

/** The same condition, testing the peer's address in place of the remote one. */
export function withPeerAsRemote(condition: Condition): Condition {
  switch (condition.kind) {
    case 'and':
    case 'or':
      return { ...condition, conditions: condition.conditions.map(withPeerAsRemote) };
    case 'not':
      return { ...condition, condition: withPeerAsRemote(condition.condition) };
    case 'ip':
      return condition.attribute === 'remoteIp' ? { ...condition, attribute: 'peerIp' } : condition;
    default:
      return condition;
  }
}
