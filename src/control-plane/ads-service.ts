import { type Server, type ServerDuplexStream, status } from '@grpc/grpc-js';
import type { Claims } from '../rules/request.js';
import { CLUSTER, LISTENER } from '../sources/xds/messages.js';
import { ADS_METHOD } from '../xds/discovery-stream.js';
import { typeUrlOf } from '../xds/protos.js';
import type { Entry } from './config/entries.js';
import { LISTENER_NAME } from './listener/listener.js';
import type { Published } from './listener/listeners.js';
import type { Log } from './log.js';
import { registerMethod } from './method.js';
import { Refusal, refuse } from './refusal.js';
import type { Registry } from './registry.js';

const DISCOVERY = 'envoy.service.discovery.v3.Discovery';
const LISTENERS = typeUrlOf(LISTENER);
const CLUSTERS = typeUrlOf(CLUSTER);
const NO_RESOURCES = 'none';
const MAX_NODE_LENGTH = 256;
const MAX_NACK_LENGTH = 1024;

interface Request {
  readonly node: { readonly id: string } | null;
  readonly typeUrl: string;
  readonly resourceNames: readonly string[];
  readonly responseNonce: string;
  readonly errorDetail: { readonly message: string } | null;
}

type Call = ServerDuplexStream<Request, object>;

export interface WorkloadStatus {
  readonly spiffeId: string;
  readonly address: string;
  readonly connectedAt: Date;
  /** What the workload calls itself. Nothing depends on it. */
  readonly node: string;
  readonly state: 'waiting' | 'sent' | 'acked' | 'nacked';
  /** Versions of its listener. */
  readonly sent: string | undefined;
  readonly acked: string | undefined;
  readonly nacked: { readonly version: string; readonly message: string } | undefined;
}

export interface AdsParts {
  readonly registry: Registry;
  readonly log: Log;
  listenerOf(entry: Entry): Published | undefined;
}

/** State-of-the-world ADS, which gives each workload its own listener and no clusters. */
export class AdsService {
  readonly #streams = new Set<Stream>();

  constructor(
    server: Server,
    private readonly parts: AdsParts,
  ) {
    registerMethod(server, 'bidi', ADS_METHOD, [`${DISCOVERY}Request`, `${DISCOVERY}Response`], (call: Call) => {
      this.#accept(call).catch((thrown) => this.#refuse(call, thrown));
    });
  }

  /** Looks up each workload's entry again, and sends its listener if that has changed. */
  push(): void {
    for (const stream of this.#streams) {
      try {
        stream.entry = this.parts.registry.entryFor(stream.claims);
        stream.push();
      } catch (thrown) {
        this.#streams.delete(stream);
        this.#refuse(stream.call, thrown);
      }
    }
  }

  /** Ends every stream. Workloads keep their config, and come back with a token. */
  dismissAll(reason: string): void {
    for (const { call } of this.#streams) call.emit('error', new Refusal(status.UNAVAILABLE, reason));
    this.#streams.clear();
  }

  status(): WorkloadStatus[] {
    return [...this.#streams].map((stream) => stream.status());
  }

  async #accept(call: Call): Promise<void> {
    const { registry } = this.parts;
    const claims = await registry.authenticate(call.metadata);
    const entry = registry.entryFor(claims);
    if (call.cancelled) return;
    const stream = new Stream(call, claims, entry, this.parts);
    this.#streams.add(stream);
    const whileOpen = (act: (request: Request) => void) => (request: Request) => {
      if (this.#streams.has(stream)) act(request);
    };
    call.on('cancelled', () => this.#streams.delete(stream));
    call.on('end', () => this.#streams.delete(stream) && call.end());
    call.on(
      'drain',
      whileOpen(() => stream.push()),
    );
    call.on(
      'data',
      whileOpen((request) => stream.take(request)),
    );
  }

  #refuse(call: Call, thrown: unknown): void {
    call.emit('error', refuse(`config to ${call.getPeer()}`, thrown, this.parts.log));
  }
}

/** One workload's side of the conversation. */
class Stream {
  readonly #connectedAt = new Date();
  readonly #address: string;
  readonly #answered = new Set<string>();
  #node = '';
  #responses = 0;
  #owesClusters = false;
  /** Absent until it asks for listeners; false when it asks only for others than ours. */
  #wantsListener: boolean | undefined;
  #sent: { readonly version: string; readonly nonce: string } | undefined;
  #state: WorkloadStatus['state'] = 'waiting';
  #acked: WorkloadStatus['acked'];
  #nacked: WorkloadStatus['nacked'];

  constructor(
    readonly call: Call,
    readonly claims: Claims,
    public entry: Entry,
    private readonly parts: AdsParts,
  ) {
    this.#address = call.getPeer();
  }

  take({ node, typeUrl, resourceNames, responseNonce, errorDetail }: Request): void {
    this.#node ||= node?.id.slice(0, MAX_NODE_LENGTH) ?? '';
    // Envoy repeats the last stream's nonce in its first request, so the nonce cannot tell which that is.
    if (typeUrl === CLUSTERS && (!responseNonce || !this.#answered.has(CLUSTERS))) this.#owesClusters = true;
    if (typeUrl === LISTENERS) {
      this.#wantsListener =
        resourceNames.length === 0 || resourceNames.some((name) => [LISTENER_NAME, '*'].includes(name));
      if (!responseNonce) this.#sent = undefined;
      else if (responseNonce === this.#sent?.nonce && this.#state === 'sent')
        this.#settle(this.#sent.version, errorDetail);
    }
    this.push();
  }

  /** A workload that does not read is sent nothing more, and gets only the latest once it does. */
  push(): void {
    if (this.call.writableNeedDrain) return;
    if (this.#owesClusters) this.#send(CLUSTERS, NO_RESOURCES, []);
    this.#owesClusters = false;
    if (this.#wantsListener === undefined) return;
    const listener = this.parts.listenerOf(this.entry);
    // An empty answer would tell Envoy to drop the listener that it has.
    if (!listener) return;
    const version = this.#wantsListener ? listener.version : NO_RESOURCES;
    if (version === this.#sent?.version) return;
    this.#sent = { version, nonce: this.#send(LISTENERS, version, this.#wantsListener ? [listener.bytes] : []) };
    this.#state = 'sent';
  }

  status(): WorkloadStatus {
    return {
      spiffeId: this.entry.spiffeId,
      address: this.#address,
      connectedAt: this.#connectedAt,
      node: this.#node,
      state: this.#state,
      sent: this.#sent?.version,
      acked: this.#acked,
      nacked: this.#nacked,
    };
  }

  #settle(version: string, refusal: Request['errorDetail']): void {
    this.#state = refusal ? 'nacked' : 'acked';
    this.#nacked = refusal ? { version, message: abridged(refusal.message) } : undefined;
    if (!this.#nacked) this.#acked = version;
    else
      this.parts.log.warnOfCaller(
        `${this.entry.spiffeId} at ${this.#address} refused ${version}: ${this.#nacked.message}`,
      );
  }

  /** Gives the nonce. */
  #send(typeUrl: string, versionInfo: string, resources: readonly Uint8Array[]): string {
    const nonce = String(++this.#responses);
    this.#answered.add(typeUrl);
    this.call.write({
      typeUrl,
      versionInfo,
      nonce,
      resources: resources.map((value) => ({ type_url: typeUrl, value })),
    });
    return nonce;
  }
}

/** Keeps both ends, as Envoy gives its reason after a dump of the listener. */
function abridged(text: string): string {
  const half = MAX_NACK_LENGTH / 2;
  return text.length > MAX_NACK_LENGTH ? `${text.slice(0, half)} ... ${text.slice(-half)}` : text;
}
