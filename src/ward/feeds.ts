import { MeshwardError } from '../errors.js';
import type { Guard } from '../guard/guard.js';
import type { Identity, IdentitySource } from '../identity/identity-source.js';
import type { TrustSource } from '../identity/trust-source.js';
import type { PolicyContext, PolicySource, PolicySubscription, Workload } from '../sources/policy-source.js';
import type { SecuritySnapshot } from '../sources/snapshot.js';
import type { TrustBundle } from '../spiffe/bundle.js';
import { Feed } from './feed.js';

export interface Sources {
  readonly workload: Workload;
  readonly policy: PolicySource;
  readonly identity: IdentitySource | false;
  readonly trust: readonly TrustSource[];
}

type Bundles = readonly TrustBundle[];

/** Keeps a guard supplied from all its sources. */
export class Feeds {
  readonly policy: Feed<SecuritySnapshot, PolicySubscription>;
  readonly identity: Feed<Identity | undefined> | undefined;
  readonly trust: readonly Feed<Bundles>[];
  readonly #guard: Guard;
  #federated: readonly Bundles[];

  /** `changed` is called after each update of any source. */
  constructor(guard: Guard, { workload, policy, identity, trust }: Sources, changed: () => void) {
    const { reporter } = guard;
    const report = (fault: Error): void => reporter.fault(fault);
    const context: PolicyContext = {
      workload,
      providers: [...guard.settings.providers.keys()],
      certificate: () => guard.usableIdentity(),
      warn: (warning) => reporter.warn(warning),
    };
    this.#guard = guard;
    this.#federated = trust.map(() => []);

    this.policy = new Feed({
      description: policy.description,
      watch: (subscriber) => policy.watch(context, subscriber),
      apply: (snapshot) => guard.setPolicy(snapshot),
      applied(revision) {
        changed();
        reporter.emit('policy', { revision });
      },
      report,
    });
    this.identity = identity
      ? new Feed({
          description: identity.description,
          watch: (subscriber) => identity.watch(subscriber),
          apply: (next) => this.#setIdentity(next, this.#federated),
          applied() {
            changed();
            const own = guard.own?.identity;
            reporter.emit('identity', own && { spiffeId: own.spiffeId, notAfter: new Date(own.notAfter) });
          },
          report,
        })
      : undefined;
    this.trust = trust.map(
      (source, place) =>
        new Feed({
          description: source.description,
          watch: (subscriber) => source.watch(subscriber),
          apply: (bundles) => this.#setIdentity(guard.own?.identity, this.#federated.with(place, bundles)),
          applied: changed,
          report,
        }),
    );
  }

  /** Resolves once every source has given a value. */
  open(timeoutMs: number, signal: AbortSignal | undefined): Promise<void> {
    const feeds = this.#all();
    const awaited = (): string[] => feeds.filter(({ arrived }) => !arrived).map((feed) => feed.describeWait());
    return within(Promise.all(feeds.map((feed) => feed.open())), timeoutMs, () => awaited().join(', and for '), signal);
  }

  /** Resolves once the policy has config for this address, where the source must be asked for each. */
  async cover(address: { readonly ip: string; readonly port: number }, timeoutMs: number): Promise<void> {
    const covered = this.policy.subscription?.cover?.(address);
    const awaited = (): string => `a listener at ${address.ip} port ${address.port} in ${this.policy.describeWait()}`;
    if (covered) await within(covered, timeoutMs, awaited);
  }

  async close(): Promise<void> {
    const failed = (thrown: unknown): void => this.#guard.reporter.failure('closing a source', thrown);
    await Promise.all(this.#all().map((feed) => feed.close().catch(failed)));
  }

  #all(): Pick<Feed<never>, 'arrived' | 'open' | 'describeWait' | 'close'>[] {
    return [...(this.identity ? [this.identity] : []), ...this.trust, this.policy];
  }

  #setIdentity(identity: Identity | undefined, federated: readonly Bundles[]): void {
    this.#guard.setIdentity(identity, [...(identity?.bundles ?? []), ...federated.flat()]);
    this.#federated = federated;
  }
}

function within(work: Promise<unknown>, timeoutMs: number, awaited: () => string, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    const giveUp = (reason: unknown): void => {
      stopWaiting();
      reject(reason);
    };
    const abort = (): void => giveUp(signal?.reason);
    const timer = setTimeout(() => {
      giveUp(new MeshwardError('ERR_START_TIMEOUT', `gave up after ${timeoutMs} ms of waiting for ${awaited()}`));
    }, timeoutMs);
    const stopWaiting = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
    };
    signal?.addEventListener('abort', abort);
    work.then(() => resolve(stopWaiting()), giveUp);
  });
}
