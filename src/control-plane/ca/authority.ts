import type { X509Certificate } from 'node:crypto';
import { messageOf } from '../../errors.js';
import { issueLeaf, type LeafRequest } from '../../pki/issue.js';
import { quote } from '../../policy/nearest.js';
import type { CaSettings } from '../config/config.js';
import type { Log } from '../log.js';
import type { State, StateStore } from '../state/store.js';
import { type Material, makeRoot, openSigner, readIntermediate, type Signer } from './signer.js';

/** Where the CA's next signer comes from. Making one takes time, so it is done before anything is changed. */
export interface CaPlan {
  readonly settings: CaSettings;
  readonly material: Material | undefined;
}

/**
 * The CA's signers. In a rotation the new root is first only published, so that every workload has it before any
 * certificate needs it; the old one stays published until the last certificate that it signed has expired.
 */
export class Authority {
  #state: State;
  #signers: readonly Signer[];
  #overlapMs: number | undefined;
  #areRootsPublished = false;

  /** Has no signer until `apply`, if the folder is new. */
  constructor(
    private readonly store: StateStore,
    readonly trustDomain: string,
    private readonly log: Log,
  ) {
    this.#state = store.read((warning) => log.warn(warning)) ?? {
      trustDomain,
      sequence: 0,
      generation: 0,
      signers: [],
    };
    if (this.#state.trustDomain !== trustDomain) {
      throw store.invalid(`is for the trust domain ${quote(this.#state.trustDomain)}, and not ${quote(trustDomain)}`);
    }
    try {
      this.#signers = this.#state.signers.map(openSigner);
    } catch (thrown) {
      throw store.damaged(messageOf(thrown));
    }
  }

  /** Oldest first. */
  get signers(): readonly Signer[] {
    return this.#signers;
  }

  get sequence(): number {
    return this.#state.sequence;
  }

  get roots(): X509Certificate[] {
    return distinctRoots(this.#signers);
  }

  /** The one that signs workloads' certificates now. */
  get current(): Signer {
    const usable = this.#unexpired();
    return usable.findLast(({ stored }) => stored.signsFrom <= Date.now()) ?? (usable[0] as Signer);
  }

  /** The one that signs the control plane's own, so that workloads' copies of the roots serve as long as they can. */
  get oldest(): Signer {
    return this.#unexpired()[0] as Signer;
  }

  async plan(settings: CaSettings): Promise<CaPlan> {
    if (settings.intermediate)
      return { settings, material: await readIntermediate(this.trustDomain, settings.intermediate) };
    const isDue = settings.rootGeneration > this.#state.generation;
    return { settings, material: isDue ? await makeRoot(this.trustDomain, settings) : undefined };
  }

  apply({ settings, material }: CaPlan): void {
    const now = Date.now();
    const { certificateLifetimeMs, rotationOverlapMs, rootGeneration } = settings;
    const place = this.#signers.length > 0 ? this.#signers.indexOf(this.current) : 0;
    const signers = this.#state.signers.map((signer, at) => ({
      ...signer,
      longestLifetimeMs: Math.max(signer.longestLifetimeMs, at < place ? 0 : certificateLifetimeMs),
    }));
    const newest = signers.at(-1);
    if (material && (material.chain !== newest?.chain || material.roots !== newest.roots)) {
      const waitMs = rotationOverlapMs ?? Math.max(...signers.map((signer) => signer.longestLifetimeMs));
      // Under the same roots, a new intermediate needs no more waiting than the one before it.
      const signsFrom =
        material.roots === newest?.roots ? Math.max(now, newest.signsFrom) : now + (newest ? waitMs : 0);
      signers.push({ ...material, signsFrom, longestLifetimeMs: certificateLifetimeMs });
      this.log.info(`a new signing certificate takes over at ${new Date(signsFrom).toISOString()}`);
    }
    const isChanged = this.#save({
      ...this.#state,
      generation: Math.max(this.#state.generation, rootGeneration),
      signers,
    });
    this.#overlapMs = rotationOverlapMs;
    try {
      this.keepUp();
    } catch (error) {
      // Upkeep can wait for a full disk: it is tried again, and reported, while the control plane serves.
      if (isChanged) throw error;
    }
  }

  /** Retires old signers, and keeps the public copy of the roots current. */
  keepUp(): void {
    try {
      this.#retire();
    } finally {
      if (!this.#areRootsPublished) this.store.publishRoots(this.roots.join(''));
      this.#areRootsPublished = true;
    }
  }

  /** Drops each signer whose certificates have all expired. */
  #retire(): void {
    const { signers } = this.#state;
    const kept = signers.filter(({ longestLifetimeMs }, place) => {
      const replacedAt = Math.min(...signers.slice(place + 1).map(({ signsFrom }) => signsFrom));
      return Date.now() < replacedAt + (this.#overlapMs ?? longestLifetimeMs);
    });
    if (kept.length === signers.length) return;
    this.#save({ ...this.#state, signers: kept });
    this.log.info('retired an old signing certificate');
  }

  /** The leaf, then the intermediates. */
  issue(request: LeafRequest, signer = this.current): [X509Certificate, ...X509Certificate[]] {
    const lifetimeMs = Math.min(request.lifetimeMs, Math.max(1, signer.notAfter - Date.now()));
    return [issueLeaf(signer, { ...request, lifetimeMs }), ...signer.intermediates];
  }

  /** When all have expired it gives the newest, whose failure to sign says so. */
  #unexpired(): readonly Signer[] {
    const usable = this.#signers.filter(({ notAfter }) => notAfter > Date.now());
    return usable.length > 0 ? usable : this.#signers.slice(-1);
  }

  /** Nothing is used before it is on disk. Tells whether anything changed. */
  #save(next: State): boolean {
    const signers = next.signers.map(openSigner);
    const roots = distinctRoots(signers).join('');
    const state = { ...next, sequence: next.sequence + Number(roots !== this.roots.join('')) };
    const isChanged = JSON.stringify(state) !== JSON.stringify(this.#state);
    if (isChanged) this.store.write(state);
    [this.#state, this.#signers, this.#areRootsPublished] = [state, signers, false];
    return isChanged;
  }
}

function distinctRoots(signers: readonly Signer[]): X509Certificate[] {
  return [...new Map(signers.flatMap(({ roots }) => roots.map((root) => [root.fingerprint256, root]))).values()];
}
