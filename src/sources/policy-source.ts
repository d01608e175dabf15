import type { Diagnostic } from '../errors.js';
import type { PolicyOptions } from '../policy/options.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';
import type { SecuritySnapshot } from './snapshot.js';

/** Where a workload's security config comes from. */
export interface PolicySource {
  /** What `Ward.start` says it waited for, such as `policy files in policies/`. */
  readonly description: string;
  watch(context: PolicyContext, subscriber: PolicySubscriber): PolicySubscription;
}

export interface PolicySubscriber extends Subscriber<SecuritySnapshot> {
  /** With `partial`, some other part of the source's config is still refused, so its fault stands. */
  update(snapshot: SecuritySnapshot, options?: { readonly partial?: boolean | undefined }): void;
}

export interface PolicySubscription extends Subscription {
  /**
   * For a source that has config only for addresses that it asks about, as proxyless gRPC does.
   * Resolves once a snapshot that covers this address has been delivered.
   */
  cover?(address: { readonly ip: string; readonly port: number }): Promise<void>;
  /**
   * `context.workload` has changed. The source selects its policies again, and then calls `update`, `recovered` or
   * `error`, even if nothing differs. It delivers nothing more that was selected for the earlier workload.
   */
  workloadChanged?(): void;
}

/** The workload that policies must select, and the settings of its mesh. */
export type Workload = Omit<PolicyOptions, 'multipleProviders'>;

/** What the guard tells a source. */
export interface PolicyContext {
  /** Read it at each use: it follows the pod's labels and the certificate's trust domain. */
  readonly workload: Workload;
  /** The names under which the application registered CUSTOM providers. */
  readonly providers?: readonly string[] | undefined;
  /** The workload's certificate chain and key as PEM, once it has them, for servers that want a client certificate. */
  certificate(): { readonly certificateChain: string; readonly privateKey: string } | undefined;
  /** Something that the operator should know of, in config that was accepted. */
  warn(warning: Diagnostic): void;
}
