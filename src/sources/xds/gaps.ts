import { quote } from '../../policy/nearest.js';
import type { Listeners } from './listener-builder.js';

/** What the server should have sent and has not, as the rest of a sentence that starts with its address. */
export function describeGaps(
  wanted: Iterable<string>,
  listeners: Listeners,
  /** The listeners of the last accepted response. */
  sent: ReadonlySet<string>,
  isProxyless: boolean,
): string {
  const gaps = [...wanted].flatMap((name) => {
    const { latest, serving } = listeners.get(name) ?? {};
    if (latest && sent.has(name)) {
      return [...latest.routes].flatMap(([routes, bytes]) =>
        bytes ? [] : [`sent no routes named ${quote(routes)} yet`],
      );
    }
    if (serving) return [`no longer sends the listener ${quote(name)}, whose last version stays in force`];
    const hint = isProxyless ? '; istiod has one only for a port that a service targets' : '';
    return [`sent no listener named ${quote(name)}${hint}`];
  });
  return gaps.join(', and ');
}
