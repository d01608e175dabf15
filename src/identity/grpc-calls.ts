// Unary and server-streaming calls, each on a connection of its own.
import { status } from '@grpc/grpc-js';
import { MeshwardError, messageOf, printable } from '../errors.js';
import { type ChannelOptions, type GrpcChannel, openChannel } from '../network/grpc-channel.js';
import { messageType } from '../xds/protos.js';

export const REPLY_TIMEOUT_MS = 10_000;
const TOKEN_TIMEOUT_MS = 30_000;

export interface GrpcCall {
  readonly channel: ChannelOptions;
  /** The method's path. */
  readonly method: string;
  /** A function is given the token that goes with the request. */
  readonly request: Uint8Array | ((token: string | undefined) => Uint8Array);
  /** The reply message's full name. */
  readonly replyType: string;
  readonly replyTimeoutMs?: number | undefined;
  readonly signal?: AbortSignal | undefined;
}

/** A call that failed. */
export class GrpcCallError extends MeshwardError {
  /** The gRPC status, if it got that far. */
  readonly status: unknown;

  constructor(address: string, cause: unknown) {
    super('ERR_SOURCE_UNAVAILABLE', printable(`${address}: ${messageOf(cause)}`), { cause });
    this.status = Object(cause).code;
  }
}

/** The replies as they come. The first must come soon; after it, silence is no fault. */
export async function* repliesTo<Reply>({
  channel,
  method,
  request,
  replyType,
  replyTimeoutMs = REPLY_TIMEOUT_MS,
  signal,
}: GrpcCall): AsyncGenerator<Reply> {
  const type = messageType(replyType);
  const { client, metadata, token } = await openInTime(channel, signal);
  const call = client.makeServerStreamRequest(
    method,
    (bytes: Uint8Array) => Buffer.from(bytes),
    (bytes) => type.decode(bytes) as Reply,
    typeof request === 'function' ? request(token) : request,
    metadata,
  );
  // The loop below sees the error too; this takes the one that cancelling raises after the loop has gone.
  call.on('error', () => {});
  const cancel = (): void => call.cancel();
  const late = Object.assign(new Error(`no reply within ${replyTimeoutMs} ms`), { code: status.DEADLINE_EXCEEDED });
  const timer = setTimeout(() => call.destroy(late), replyTimeoutMs);
  signal?.addEventListener('abort', cancel);
  if (signal?.aborted) cancel();
  try {
    for await (const reply of call) {
      clearTimeout(timer);
      yield reply;
    }
  } catch (cause) {
    throw new GrpcCallError(channel.address, cause);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', cancel);
    cancel();
    client.close();
  }
}

/** On the wire, a unary call is a stream of one reply. */
export async function replyTo<Reply>(call: GrpcCall): Promise<Reply> {
  for await (const reply of repliesTo<Reply>(call)) return reply;
  throw new GrpcCallError(call.channel.address, 'the server sent no reply');
}

/** A user's token source may never answer. That must stop neither renewal nor `close()`. */
async function openInTime(channel: ChannelOptions, signal: AbortSignal | undefined): Promise<GrpcChannel> {
  const opening = openChannel(channel);
  let giveUp = (): void => {};
  const givenUp = new Promise<undefined>((resolve) => {
    giveUp = () => resolve(undefined);
  });
  const timer = setTimeout(giveUp, signal?.aborted ? 0 : TOKEN_TIMEOUT_MS);
  signal?.addEventListener('abort', giveUp);
  try {
    const opened = await Promise.race([opening, givenUp]);
    if (opened) return opened;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', giveUp);
  }
  opening.then(({ client }) => client.close()).catch(() => {});
  throw new GrpcCallError(channel.address, `the token source gave nothing within ${TOKEN_TIMEOUT_MS} ms`);
}
