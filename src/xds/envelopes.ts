import { printable } from '../errors.js';
import { resourceName } from './proto-json.js';
import { messageType, typeNameOf } from './protos.js';

const ENVELOPE = 'envoy.service.discovery.v3.Resource';
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface Any {
  readonly type_url: string;
  readonly value: Uint8Array;
}

interface Envelope {
  readonly resource?: Any | null;
  readonly name: string;
  readonly ttl?: { readonly seconds: unknown; readonly nanos: number } | null;
}

/** A response's resources, out of their envelopes. */
export interface Contents {
  readonly resources: readonly Uint8Array[];
  /** The names that came without a resource, to say that the one we hold is still current. */
  readonly heartbeats: ReadonlySet<string>;
  /** By name, for the resources and heartbeats that have a ttl. */
  readonly ttlsMs: ReadonlyMap<string, number>;
}

export function openEnvelopes(items: readonly Any[], typeName: string): Contents {
  const resources: Uint8Array[] = [];
  const heartbeats = new Set<string>();
  const ttlsMs = new Map<string, number>();
  for (const item of items) {
    const isWrapped = typeNameOf(item.type_url) === ENVELOPE;
    const { resource, name, ttl }: Envelope = isWrapped
      ? (messageType(ENVELOPE).decode(item.value) as unknown as Envelope)
      : { resource: item, name: '' };
    const bytes = Buffer.isBuffer(resource?.value) ? resource.value : Buffer.of();
    if (name && bytes.length === 0) heartbeats.add(name);
    else if (resource && typeNameOf(resource.type_url) === typeName) resources.push(bytes);
    else throw new Error(printable(`a response for ${typeName} holds ${resource?.type_url || 'an empty resource'}`));
    if (ttl) ttlsMs.set(resourceName(bytes) || name, Number(ttl.seconds) * 1000 + ttl.nanos / 1e6);
  }
  return { resources, heartbeats, ttlsMs };
}

/** The timers of one type's resources. As in Envoy, each mention restarts a timer, or ends it if it has no ttl. */
export class Lifetimes {
  readonly #timers = new Map<string, NodeJS.Timeout>();

  constructor(private readonly onExpiry: (name: string) => void) {}

  renew({ resources, heartbeats, ttlsMs }: Contents): void {
    if (this.#timers.size > 0) for (const name of [...heartbeats, ...resources.map(resourceName)]) this.#stop(name);
    for (const [name, ttlMs] of ttlsMs) {
      const expire = (): void => {
        this.#stop(name);
        this.onExpiry(name);
      };
      this.#timers.set(name, setTimeout(expire, Math.min(Math.max(ttlMs, 1), LONGEST_TIMER_MS)));
    }
  }

  isRunning(name: string): boolean {
    return this.#timers.has(name);
  }

  close(): void {
    for (const name of this.#timers.keys()) this.#stop(name);
  }

  #stop(name: string): void {
    clearTimeout(this.#timers.get(name));
    this.#timers.delete(name);
  }
}
