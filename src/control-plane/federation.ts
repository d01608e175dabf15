import type { TrustBundle } from '../spiffe/bundle.js';
import type { Subscription } from '../watch/subscription.js';
import type { Partner } from './config/config.js';
import type { Log } from './log.js';

interface Followed {
  readonly key: string;
  readonly subscription: Subscription;
  /** Resolves when the first try has ended, well or not. */
  readonly tried: Promise<void>;
  bundle?: TrustBundle | undefined;
  error?: string | undefined;
}

/** The roots of the other trust domains, kept current. */
export class Federation {
  #followed = new Map<string, Followed>();
  #closing: Promise<unknown> = Promise.resolve();

  constructor(private readonly log: Log) {}

  configure(partners: readonly Partner[]): void {
    const before = this.#followed;
    this.#followed = new Map(
      partners.map((partner) => {
        const old = before.get(partner.trustDomain);
        return [partner.trustDomain, old?.key === partner.key ? old : this.#follow(partner)];
      }),
    );
    for (const [domain, old] of before) {
      if (this.#followed.get(domain) !== old) this.#closing = Promise.all([this.#closing, old.subscription.close()]);
    }
  }

  async settled(): Promise<void> {
    await Promise.all([...this.#followed.values()].map(({ tried }) => tried));
  }

  /** Until its roots have come, a domain's bundle trusts nobody. */
  bundleOf(trustDomain: string): TrustBundle {
    return this.#followed.get(trustDomain)?.bundle ?? { trustDomain, x509Roots: [], jwtKeys: [] };
  }

  status(): { trustDomain: string; roots: number; error: string | undefined }[] {
    return [...this.#followed].map(([trustDomain, { bundle, error }]) => {
      return { trustDomain, roots: bundle?.x509Roots.length ?? 0, error };
    });
  }

  async close(): Promise<void> {
    this.configure([]);
    await this.#closing;
  }

  #follow({ trustDomain, source, key }: Partner): Followed {
    let endTry = (): void => {};
    const tried = new Promise<void>((resolve) => {
      endTry = resolve;
    });
    const subscription = source.watch({
      update: ([bundle]) => {
        Object.assign(followed, { bundle, error: undefined });
        this.log.info(`took the bundle of ${trustDomain}`);
        endTry();
      },
      error: (error) => {
        if (error.message !== followed.error) this.log.error(`federation with ${trustDomain}`, error);
        followed.error = error.message;
        endTry();
      },
    });
    const followed: Followed = { key, subscription, tried };
    return followed;
  }
}
