import { createHash } from 'node:crypto';
import type { Subscriber } from '../watch/subscription.js';

/**
 * Drops an identity or bundles equal to the last, as servers repeat theirs on each connection and poll.
 * After a fault a repeat does pass, since it tells the subscriber that the source works again.
 */
export function onlyChanges<Value>(subscriber: Subscriber<Value>): Subscriber<Value> {
  let last: string | undefined;
  return {
    update(value) {
      // A certificate's JSON is its PEM.
      const json = JSON.stringify([value], (_name, each) => (each instanceof Set ? [...each] : each));
      const digest = createHash('sha256').update(json).digest('base64');
      if (digest !== last) subscriber.update(value);
      last = digest;
    },
    error(error) {
      last = undefined;
      subscriber.error(error);
    },
  };
}
