import { setTimeout as sleep } from 'node:timers/promises';
import { type ClientDuplexStream, connectivityState, status } from '@grpc/grpc-js';
import { MeshwardError, messageOf, printable } from '../errors.js';
import { Backoff } from '../network/backoff.js';
import { type ChannelOptions, type GrpcChannel, openChannel } from '../network/grpc-channel.js';
import { type Any, Lifetimes, openEnvelopes } from './envelopes.js';
import { encodeMessage } from './proto-json.js';
import { messageType, typeNameOf, typeUrlOf } from './protos.js';
import { ReconnectDelays } from './reconnect-delays.js';

export const ADS_METHOD = '/envoy.service.discovery.v3.AggregatedDiscoveryService/StreamAggregatedResources';

const CONNECT_TIMEOUT_MS = 20_000;
const MAX_NACK_CHARACTERS = 4096;

export interface DiscoveryOptions {
  readonly channel: ChannelOptions;
  /** The gRPC method's path. */
  readonly method: string;
  /** `envoy.config.core.v3.Node` as proto-JSON. It is asked for again for each stream. */
  node(): object | Promise<object>;
  /** For a server that may end one stream when another opens: the cause and the way out, to go with that fault. */
  readonly evictionAdvice?: string | undefined;
  /** A failed stream, or a refused response. */
  onError(error: Error): void;
  /** The stream works, and no response stands refused. */
  onSound?(): void;
}

/**
 * Takes the resources of one response, as wire bytes. Throws, or rejects, to NACK them.
 * `keeps` tells which of those that are left out are not deleted: the server sent a heartbeat, or only others expired.
 */
export type ResourceHandler = (
  resources: readonly Uint8Array[],
  keeps: (name: string) => boolean,
) => void | Promise<void>;

interface Watch {
  names: readonly string[] | 'all';
  handler: ResourceHandler;
  /** Of the last response that was accepted. It outlives the stream, and the nonce does not. */
  version: string;
  nonce: string;
  /** Why the last response was refused. It stands, from stream to stream, until one is accepted. */
  refusal?: MeshwardError | undefined;
  readonly lifetimes: Lifetimes;
}

interface Response {
  readonly versionInfo: string;
  readonly resources: readonly Any[];
  readonly typeUrl: string;
  readonly nonce: string;
}

/** One stream, from before it connects. */
interface Attempt {
  open?: { readonly call: ClientDuplexStream<Uint8Array, Response>; readonly node: object } | undefined;
  answered?: boolean;
  /** We ended it, so what it still brings is dropped. */
  abandoned?: boolean;
}

/** A state-of-the-world xDS stream that reconnects until closed. Responses are handled one at a time, in order. */
export class DiscoveryStream {
  readonly #watches = new Map<string, Watch>();
  readonly #closing = new AbortController();
  readonly #repeatedNacks = new Backoff(100, 2000);
  #attempt: Attempt = {};
  #handling: Promise<unknown> = Promise.resolve();
  #fault: Error | undefined;

  constructor(private readonly options: DiscoveryOptions) {
    void this.#run();
  }

  /** What was last given to `onError`, until it is over. */
  get fault(): Error | undefined {
    return this.#fault;
  }

  /** Asks for resources of one type, given by its message's full name, in place of those asked for before. */
  subscribe(typeName: string, names: readonly string[] | 'all', handler: ResourceHandler): void {
    const watch: Watch = this.#watches.get(typeName) ?? {
      names: [],
      handler,
      version: '',
      nonce: '',
      lifetimes: new Lifetimes((name) => void this.#inTurn(() => this.#expire(typeName, watch, name))),
    };
    const changed = JSON.stringify(watch.names) !== JSON.stringify(names);
    this.#watches.set(typeName, Object.assign(watch, { names, handler }));
    if (names.length === 0) watch.refusal = undefined;
    if (changed) this.#request(typeName, watch);
  }

  /** The types whose last response stands refused. */
  refusedTypes(): string[] {
    return [...this.#watches].flatMap(([typeName, { refusal }]) => (refusal ? [typeName] : []));
  }

  /** Opens a new stream in place of the current one, with no fault, and asks for everything afresh. */
  restart(): void {
    for (const watch of this.#watches.values()) watch.version = '';
    this.#abandon();
  }

  /** Ends the stream. No handler is called after this, nor is `onError`. */
  close(): void {
    this.#closing.abort();
    for (const { lifetimes } of this.#watches.values()) lifetimes.close();
    this.#abandon();
  }

  #abandon(): void {
    this.#attempt.abandoned = true;
    this.#attempt.open?.call.cancel();
  }

  async #run(): Promise<void> {
    const { channel, evictionAdvice } = this.options;
    const delays = new ReconnectDelays();
    while (!this.#closing.signal.aborted) {
      const attempt: Attempt = {};
      this.#attempt = attempt;
      const startedAt = Date.now();
      const failure = await this.#stream(attempt).then(() => undefined, messageOf);
      const evicted = failure === undefined && evictionAdvice !== undefined && !attempt.abandoned;
      const ended = { lifetimeMs: Date.now() - startedAt, answered: attempt.answered === true, evicted };
      const { delayMs, isRoutine } = delays.after(ended);
      if (attempt.abandoned) continue;
      if (!isRoutine) {
        const reason = failure ?? `the server ended the stream${evicted ? `. ${evictionAdvice}` : ''}`;
        const [refusal] = this.#refusals();
        const standing = refusal ? `; and its last update stands refused: ${refusal.message}` : '';
        this.#report(
          new MeshwardError('ERR_SOURCE_UNAVAILABLE', printable(`${channel.address}: ${reason}${standing}`)),
        );
      }
      await this.#pause(delayMs);
    }
  }

  async #stream(attempt: Attempt): Promise<void> {
    const node = await this.options.node();
    const channel = await openChannel(this.options.channel);
    try {
      if (!attempt.abandoned) await this.#converse(attempt, channel, node);
    } finally {
      attempt.open?.call.cancel();
      attempt.open = undefined;
      channel.client.close();
    }
  }

  async #converse(attempt: Attempt, { client, metadata }: GrpcChannel, node: object): Promise<void> {
    const responseType = messageType('envoy.service.discovery.v3.DiscoveryResponse');
    const call = client.makeBidiStreamRequest(
      this.options.method,
      (request: Uint8Array) => Buffer.from(request),
      (bytes) => responseType.decode(bytes) as unknown as Response,
      metadata,
    );
    // The loop below sees the error too; this takes the one that cancelling raises after the loop has gone.
    call.on('error', () => {});
    attempt.open = { call, node };
    for (const [typeName, watch] of this.#watches) {
      watch.nonce = '';
      // A server that has gone back to our version would not say so, and the refusal would stand for ever.
      if (watch.refusal) watch.version = '';
      if (watch.names.length > 0) this.#request(typeName, watch);
    }
    // Silence alone is no fault, as a server need not repeat a version that we have.
    const timeout = setTimeout(() => {
      const state = client.getChannel().getConnectivityState(false);
      if (state === connectivityState.READY) this.#reportState();
      if (state !== connectivityState.CONNECTING) return;
      call.destroy(new Error(`no connection within ${CONNECT_TIMEOUT_MS / 1000} s`));
    }, CONNECT_TIMEOUT_MS);
    try {
      for await (const response of call) {
        attempt.answered = true;
        await this.#inTurn(() => this.#handle(attempt, response));
        if (attempt.abandoned) return;
      }
    } finally {
      clearTimeout(timeout);
    }
  }

  #inTurn(work: () => Promise<void>): Promise<void> {
    const done = this.#handling.then(work);
    this.#handling = done.catch(() => {});
    return done;
  }

  async #handle(attempt: Attempt, response: Response): Promise<void> {
    const typeName = typeNameOf(response.typeUrl);
    const watch = this.#watches.get(typeName);
    if (!watch || attempt.abandoned) return;
    if (watch.names.length === 0) {
      // An ACK without names could pass for a request for everything. The next request still needs the nonce.
      watch.nonce = response.nonce;
      return;
    }
    try {
      const contents = openEnvelopes(response.resources, typeName);
      const { resources, heartbeats } = contents;
      // Heartbeats alone are no update: they delete nothing, and mend nothing that was refused.
      if (resources.length > 0 || heartbeats.size === 0) {
        await watch.handler(resources, (name) => heartbeats.has(name));
        if (attempt.abandoned) return;
        watch.version = response.versionInfo;
        watch.refusal = undefined;
      }
      watch.lifetimes.renew(contents);
    } catch (error) {
      if (attempt.abandoned) return;
      const refusal = error instanceof MeshwardError ? error : new MeshwardError('ERR_POLICY_INVALID', reasonOf(error));
      // Some servers answer a NACK by sending the same again at once.
      if (refusal.message === watch.refusal?.message) await this.#pause(this.#repeatedNacks.next());
      else {
        this.#repeatedNacks.reset();
        watch.refusal = refusal;
        this.#report(refusal);
      }
    }
    watch.nonce = response.nonce;
    this.#request(typeName, watch, watch.refusal);
    if (!attempt.abandoned) this.#reportState();
  }

  /** An expiry is a deletion. The server takes us to hold the resource still, unless we forget its version. */
  async #expire(typeName: string, watch: Watch, name: string): Promise<void> {
    if (this.#closing.signal.aborted || watch.lifetimes.isRunning(name) || watch.names.length === 0) return;
    try {
      await watch.handler([], (other) => other !== name);
    } catch (error) {
      this.#report(error instanceof Error ? error : new Error(messageOf(error)));
    }
    watch.version = '';
    this.#request(typeName, watch, watch.refusal);
  }

  #request(typeName: string, { names, version, nonce }: Watch, refusal?: Error): void {
    const { open, abandoned } = this.#attempt;
    if (abandoned || !open?.call.writable) return;
    open.call.write(
      encodeMessage('envoy.service.discovery.v3.DiscoveryRequest', {
        node: open.node,
        typeUrl: typeUrlOf(typeName),
        resourceNames: names === 'all' ? [] : names,
        versionInfo: version,
        responseNonce: nonce,
        errorDetail: refusal ? { code: status.INVALID_ARGUMENT, message: reasonOf(refusal) } : null,
      }),
    );
  }

  async #pause(delayMs: number): Promise<void> {
    await sleep(delayMs, undefined, { signal: this.#closing.signal }).catch(() => {});
  }

  #refusals(): MeshwardError[] {
    return [...this.#watches.values()].flatMap(({ refusal }) => refusal ?? []);
  }

  /** The stream works. A refusal that a later fault has covered up is reported again. */
  #reportState(): void {
    const refusals = this.#refusals();
    if (this.#closing.signal.aborted || refusals.some((refusal) => refusal === this.#fault)) return;
    this.#fault = undefined;
    if (refusals[0]) this.#report(refusals[0]);
    else this.options.onSound?.();
  }

  #report(error: Error): void {
    this.#fault = error;
    if (!this.#closing.signal.aborted) this.options.onError(error);
  }
}

/** What a NACK says. */
function reasonOf(error: unknown): string {
  return messageOf(error)
    .slice(0, MAX_NACK_CHARACTERS)
    .replace(/\p{Surrogate}/gu, '');
}
