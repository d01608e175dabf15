import { setTimeout as sleep } from 'node:timers/promises';
import { type ClientDuplexStream, connectivityState, status } from '@grpc/grpc-js';
import { MeshwardError, messageOf, printable } from '../errors.js';
import { Backoff } from '../network/backoff.js';
import { type ChannelOptions, type GrpcChannel, openChannel } from '../network/grpc-channel.js';
import { encodeMessage, type ProtoJson } from './proto-json.js';
import { messageType, typeNameOf, typeUrlOf } from './protos.js';

export const ADS_METHOD = '/envoy.service.discovery.v3.AggregatedDiscoveryService/StreamAggregatedResources';

const ENVELOPE = 'envoy.service.discovery.v3.Resource';
const CONNECT_TIMEOUT_MS = 20_000;
/** A stream that lasted this long was sound, and its end is routine: istiod ends each after 30 minutes. */
const SOUND_AFTER_MS = 30_000;
const MAX_NACK_CHARACTERS = 4096;

export interface DiscoveryOptions {
  readonly channel: ChannelOptions;
  /** The gRPC method's path. */
  readonly method: string;
  /** `envoy.config.core.v3.Node` as proto-JSON. It is asked for again for each stream. */
  node(): ProtoJson | Promise<ProtoJson>;
  /** A failed stream, or a refused response. */
  onError(error: Error): void;
  /** The stream works, and no response stands refused. */
  onSound?(): void;
}

/** Takes the resources of one response, as wire bytes. Throws, or rejects, to NACK them. */
export type ResourceHandler = (resources: readonly Uint8Array[]) => void | Promise<void>;

interface Watch {
  names: readonly string[] | 'all';
  handler: ResourceHandler;
  /** Of the last response that was accepted. It outlives the stream, and the nonce does not. */
  version: string;
  nonce: string;
  /** Why the last response was refused, if it was. */
  refusal?: string | undefined;
}

interface Any {
  readonly type_url: string;
  readonly value: Uint8Array;
}

interface Response {
  readonly versionInfo: string;
  readonly resources: readonly Any[];
  readonly typeUrl: string;
  readonly nonce: string;
}

/** A state-of-the-world xDS stream that reconnects until closed. Responses are handled one at a time, in order. */
export class DiscoveryStream {
  readonly #watches = new Map<string, Watch>();
  readonly #closing = new AbortController();
  readonly #repeatedNacks = new Backoff(100, 2000);
  #open: { readonly call: ClientDuplexStream<Uint8Array, Response>; readonly node: ProtoJson } | undefined;
  #responses = 0;

  constructor(private readonly options: DiscoveryOptions) {
    void this.#run();
  }

  /** Asks for resources of one type, given by its message's full name, in place of those asked for before. */
  subscribe(typeName: string, names: readonly string[] | 'all', handler: ResourceHandler): void {
    const watch = this.#watches.get(typeName) ?? { names: [], handler, version: '', nonce: '' };
    const changed = JSON.stringify(watch.names) !== JSON.stringify(names);
    this.#watches.set(typeName, Object.assign(watch, { names, handler }));
    if (changed) this.#request(typeName, watch);
  }

  /** Ends the stream. No handler is called after this, nor is `onError`. */
  close(): void {
    this.#closing.abort();
    this.#open?.call.cancel();
  }

  async #run(): Promise<void> {
    const unreachable = new Backoff();
    // A server that answers and then hangs up is there, so it is tried again sooner, though never in a tight loop.
    const flapping = new Backoff(100, 2000);
    while (!this.#closing.signal.aborted) {
      const startedAt = Date.now();
      const responses = this.#responses;
      const reason = await this.#stream().then(() => 'the server ended the stream', messageOf);
      const answered = this.#responses > responses;
      const sound = Date.now() - startedAt >= SOUND_AFTER_MS;
      if (answered || sound) unreachable.reset();
      if (sound) flapping.reset();
      if (!(answered && sound)) {
        const message = printable(`${this.options.channel.address}: ${reason}`);
        this.#report(new MeshwardError('ERR_SOURCE_UNAVAILABLE', message));
      }
      await this.#pause(answered ? flapping : unreachable);
    }
  }

  async #stream(): Promise<void> {
    const node = await this.options.node();
    const channel = await openChannel(this.options.channel);
    try {
      if (!this.#closing.signal.aborted) await this.#converse(channel, node);
    } finally {
      this.#open?.call.cancel();
      this.#open = undefined;
      channel.client.close();
    }
  }

  async #converse({ client, metadata }: GrpcChannel, node: ProtoJson): Promise<void> {
    const responseType = messageType('envoy.service.discovery.v3.DiscoveryResponse');
    const call = client.makeBidiStreamRequest(
      this.options.method,
      (request: Uint8Array) => Buffer.from(request),
      (bytes) => responseType.decode(bytes) as unknown as Response,
      metadata,
    );
    // The loop below sees the error too; this takes the one that cancelling raises after the loop has gone.
    call.on('error', () => {});
    this.#open = { call, node };
    for (const [typeName, watch] of this.#watches) {
      watch.nonce = '';
      watch.refusal = undefined;
      if (watch.names.length > 0) this.#request(typeName, watch);
    }
    // Silence alone is no fault, as a server need not repeat a version that we have.
    const timeout = setTimeout(() => {
      const state = client.getChannel().getConnectivityState(false);
      if (state === connectivityState.READY) this.#reportSound();
      if (state !== connectivityState.CONNECTING) return;
      call.destroy(new Error(`no connection within ${CONNECT_TIMEOUT_MS / 1000} s`));
    }, CONNECT_TIMEOUT_MS);
    try {
      for await (const response of call) {
        if (this.#closing.signal.aborted) return;
        this.#responses++;
        await this.#handle(response);
      }
    } finally {
      clearTimeout(timeout);
    }
  }

  async #handle({ typeUrl, nonce, versionInfo, resources }: Response): Promise<void> {
    const typeName = typeNameOf(typeUrl);
    const watch = this.#watches.get(typeName);
    if (!watch) return;
    if (watch.names.length === 0) {
      // An ACK without names could pass for a request for everything. The next request still needs the nonce.
      watch.nonce = nonce;
      return;
    }
    try {
      await watch.handler(resources.map((resource) => unpack(resource, typeName)));
      watch.version = versionInfo;
      watch.refusal = undefined;
    } catch (error) {
      const refusal = messageOf(error)
        .slice(0, MAX_NACK_CHARACTERS)
        .replace(/\p{Surrogate}/gu, '');
      // Some servers answer a NACK by sending the same again at once.
      if (refusal === watch.refusal) await this.#pause(this.#repeatedNacks);
      else {
        this.#repeatedNacks.reset();
        this.#report(error instanceof MeshwardError ? error : new MeshwardError('ERR_POLICY_INVALID', refusal));
      }
      watch.refusal = refusal;
    }
    watch.nonce = nonce;
    this.#request(typeName, watch, watch.refusal);
    this.#reportSound();
  }

  #request(typeName: string, { names, version, nonce }: Watch, refusal?: string): void {
    if (!this.#open?.call.writable) return;
    this.#open.call.write(
      encodeMessage('envoy.service.discovery.v3.DiscoveryRequest', {
        node: this.#open.node,
        typeUrl: typeUrlOf(typeName),
        resourceNames: names === 'all' ? [] : names,
        versionInfo: version,
        responseNonce: nonce,
        errorDetail: refusal === undefined ? null : { code: status.INVALID_ARGUMENT, message: refusal },
      }),
    );
  }

  async #pause(backoff: Backoff): Promise<void> {
    await sleep(backoff.next(), undefined, { signal: this.#closing.signal }).catch(() => {});
  }

  #reportSound(): void {
    const refused = [...this.#watches.values()].some(({ names, refusal }) => names.length > 0 && refusal !== undefined);
    if (!refused && !this.#closing.signal.aborted) this.options.onSound?.();
  }

  #report(error: Error): void {
    if (!this.#closing.signal.aborted) this.options.onError(error);
  }
}

function unpack(resource: Any, typeName: string): Uint8Array {
  const isWrapped = typeNameOf(resource.type_url) === ENVELOPE;
  const inner = isWrapped ? (messageType(ENVELOPE).decode(resource.value) as { resource?: Any }).resource : resource;
  if (inner && typeNameOf(inner.type_url) === typeName) return Buffer.isBuffer(inner.value) ? inner.value : Buffer.of();
  throw new Error(printable(`a response for ${typeName} holds ${inner?.type_url || 'an empty resource'}`));
}
