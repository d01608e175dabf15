import { isDeepStrictEqual } from 'node:util';
import { MeshwardError } from '../errors.js';
import type { Guard } from '../guard/guard.js';
import type { Identity, IdentitySource } from '../identity/identity-source.js';
import type { TrustSource } from '../identity/trust-source.js';
import type { Labels } from '../policy/istio/resources.js';
import { DEFAULT_TRUST_DOMAIN } from '../policy/options.js';
import type { PolicyContext, PolicySource, PolicySubscription, Workload } from '../sources/policy-source.js';
import type { SecuritySnapshot } from '../sources/snapshot.js';
import type { TrustBundle } from '../spiffe/bundle.js';
import { SpiffeId } from '../spiffe/spiffe-id.js';
import { Feed } from './feed.js';
import type { LabelSource } from './pod-workload.js';

export interface Sources {
  readonly workload: Workload;
  /** Present when the workload's labels are the pod's. */
  readonly labels: LabelSource | undefined;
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
  readonly labels: Feed<Labels> | undefined;
  readonly #guard: Guard;
  readonly #followsTrustDomain: boolean;
  #workload: Workload;
  #federated: readonly Bundles[];
  /** The source's snapshot, while a stricter copy stands in for it. */
  #withheld: SecuritySnapshot | undefined;

  /** `changed` is called after each update of any source. */
  constructor(guard: Guard, { workload, labels, policy, identity, trust }: Sources, changed: () => void) {
    const { reporter } = guard;
    const report = (fault: Error): void => reporter.fault(fault);
    const current = (): Workload => this.#workload;
    const context: PolicyContext = {
      get workload() {
        return current();
      },
      providers: [...guard.settings.providers.keys()],
      certificate: () => guard.usableIdentity(),
      warn: (warning) => reporter.warn(warning),
    };
    this.#guard = guard;
    this.#workload = workload;
    this.#followsTrustDomain = workload.trustDomain === undefined;
    this.#federated = trust.map(() => []);

    this.policy = new Feed({
      description: policy.description,
      watch: (subscriber) => policy.watch(context, subscriber),
      apply: (snapshot) => this.#setPolicy(snapshot),
      confirmed: () => this.#withheld && this.#setPolicy(this.#withheld),
      applied(revision) {
        changed();
        reporter.emit('policy', { revision });
      },
      report,
    });
    this.identity = identity
      ? new Feed({
          description: identity.description,
          watch: (subscriber) => identity.watch({ ...subscriber, trustDomain: workload.trustDomain }),
          apply: (next) => {
            this.#setIdentity(next, this.#federated);
            if (next) this.#followTrustDomain(SpiffeId.parse(next.spiffeId).trustDomain);
          },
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
    this.labels =
      labels &&
      new Feed({
        description: labels.description,
        watch: (subscriber) => labels.watch(subscriber),
        apply: (next) => this.#changeWorkload({ ...this.#workload, labels: next }),
        applied() {},
        report,
      });
  }

  /** Resolves once every source has given a value, and the policy is for the workload that the others describe. */
  open(timeoutMs: number, signal: AbortSignal | undefined): Promise<void> {
    const feeds = this.#all();
    const awaited = (): string[] => feeds.filter(({ arrived }) => !arrived).map((feed) => feed.describeWait());
    const opened = Promise.all(feeds.map((feed) => feed.open())).then(() => this.policy.arrival());
    return within(opened, timeoutMs, () => awaited().join(', and for '), signal);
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
    return [this.identity, ...this.trust, this.labels, this.policy].flatMap((feed) => feed ?? []);
  }

  #setPolicy(snapshot: SecuritySnapshot): void {
    this.#guard.setPolicy(snapshot);
    this.#withheld = undefined;
  }

  /** In a policy `cluster.local` stands for the mesh's trust domain, which is that of our certificate. */
  #followTrustDomain(trustDomain: string): void {
    const before = this.#workload.trustDomain ?? DEFAULT_TRUST_DOMAIN;
    if (!this.#followsTrustDomain || trustDomain === before) return;
    const snapshot = this.#withheld ? undefined : this.#guard.policy?.snapshot;
    // Until the rules are compiled again they do not know the new domain, and its peers would pass a DENY.
    if (snapshot && this.policy.subscription?.workloadChanged) {
      this.#guard.setPolicy(acceptingOnly(before, snapshot));
      this.#withheld = snapshot;
    }
    this.#changeWorkload({ ...this.#workload, trustDomain });
  }

  #changeWorkload(workload: Workload): void {
    if (isDeepStrictEqual(workload, this.#workload)) return;
    this.#workload = workload;
    const { subscription } = this.policy;
    if (!subscription?.workloadChanged) return;
    this.policy.expectAnswer();
    subscription.workloadChanged();
  }

  #setIdentity(identity: Identity | undefined, federated: readonly Bundles[]): void {
    this.#guard.setIdentity(identity, [...(identity?.bundles ?? []), ...federated.flat()]);
    this.#federated = federated;
  }
}

/** Names the trust domain in each chain that leaves it to our certificate. */
function acceptingOnly(trustDomain: string, snapshot: SecuritySnapshot): SecuritySnapshot {
  const acceptedPeers = [{ kind: 'prefix', text: `spiffe://${trustDomain}/` }] as const;
  const chains = snapshot.chains.map((chain) =>
    chain.acceptedPeers ? chain : { ...chain, acceptedPeers, acceptsFederated: true },
  );
  return { ...snapshot, chains };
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
