import type { TrustBundle } from '../spiffe/bundle.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';

/** The workload's own X509-SVID, already validated, and the roots that came with it. */
export interface Identity {
  readonly spiffeId: string;
  /** PEM, leaf first. */
  readonly certificateChain: string;
  /** PEM. */
  readonly privateKey: string;
  readonly notAfter: Date;
  readonly bundles: readonly TrustBundle[];
}

/** What the Ward tells a source, as part of its subscriber. */
export interface IdentityContext {
  /** The trust domain that the application named, if any. */
  readonly trustDomain?: string | undefined;
}

/** Where a workload's certificate comes from. */
export interface IdentitySource {
  /** What `Ward.start` says it waited for, such as `a certificate from istiod.istio-system.svc:15012`. */
  readonly description: string;
  /** `undefined` withdraws the identity, as the Workload API can. */
  watch(subscriber: Subscriber<Identity | undefined> & IdentityContext): Subscription;
}
