import type { TrustBundle } from '../spiffe/bundle.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';

/** Where further roots come from, such as those of a federated trust domain. */
export interface TrustSource {
  /** What `Ward.start` says it waited for. */
  readonly description: string;
  watch(subscriber: Subscriber<readonly TrustBundle[]>): Subscription;
}
