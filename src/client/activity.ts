import { EventEmitter } from 'node:events';
import type { Agent } from 'node:http';
import type { Http2Session } from 'node:http2';
import type { Socket } from 'node:net';

/** Node's private record of a session's streams. */
interface SessionState {
  readonly streams: { readonly size: number };
  readonly pendingStreams: { readonly size: number };
}

type Initializer = (this: object, options?: object) => void;

const sessions = new WeakMap<Socket, Http2Session>();
let stopExpecting: (() => void) | undefined;

/** An agent puts a socket back in its pool when the response has been read. */
export function isOutOfPool(agent: Agent, socket: Socket): boolean {
  return !Object.values(agent.freeSockets).some((pool) => pool?.includes(socket));
}

/**
 * Call this as `http2.connect` takes the socket. Node has no way from a socket to its session, but makes that session
 * next, and every emitter's constructor calls `EventEmitter.init`. The hook is gone by the end of this turn.
 */
export function expectSession(socket: Socket): Socket {
  stopExpecting?.();
  const emitter = EventEmitter as unknown as { init: Initializer };
  const { init } = emitter;
  const hook: Initializer = function hook(options) {
    init.call(this, options);
    if (!('pendingSettingsAck' in this) || stopExpecting !== stop) return;
    sessions.set(socket, this as Http2Session);
    stop();
  };
  const stop = (): void => {
    if (emitter.init === hook) emitter.init = init;
    if (stopExpecting === stop) stopExpecting = undefined;
  };
  Reflect.set(emitter, 'init', hook);
  stopExpecting = stop;
  queueMicrotask(stop);
  return socket;
}

/** A connection whose session or streams are not found counts as busy, so at worst `close` waits for all its grace. */
export function hasOpenStreams(socket: Socket): boolean {
  const session = sessions.get(socket);
  // grpc-js holds its calls back until the settings are exchanged.
  if (!session || session.connecting || session.pendingSettingsAck) return true;
  const state: SessionState | undefined = Object.getOwnPropertySymbols(session)
    .map((symbol) => Reflect.get(session, symbol))
    .find((value) => 'pendingStreams' in Object(value));
  return !state || state.streams.size + state.pendingStreams.size !== 0;
}
