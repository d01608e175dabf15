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
      const digest = digestOf(value);
      if (digest !== last) subscriber.update(value);
      last = digest;
    },
    error(error) {
      last = undefined;
      subscriber.error(error);
    },
  };
}

/** Equal for equal identities or bundles. A certificate's JSON is its PEM. */
export function digestOf(value: unknown): string {
  const json = JSON.stringify([value], (_name, each) => (each instanceof Set ? [...each] : each));
  return createHash('sha256').update(json).digest('base64');
}
