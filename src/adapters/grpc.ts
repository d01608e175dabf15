import { type EventEmitter, once } from 'node:events';
import { constants } from 'node:http2';
import { createServer, type Server as NetServer } from 'node:net';
import type * as Grpc from '@grpc/grpc-js';
import { MeshwardError } from '../errors.js';
import { Gate } from '../guard/gate.js';
import type { Guard } from '../guard/guard.js';
import type { Refusal } from '../guard/refusal.js';
import { markAllowed } from './callers.js';
import type { GuardedServer } from './guarded-server.js';
import { type AllowedStream, refuseStream, StreamGuard } from './http2-streams.js';

/** The one private part of grpc-js that we use: it is called for every HTTP/2 server that grpc-js makes. */
interface SetsUpHandlers {
  _setupHandlers(server: EventEmitter, ...rest: unknown[]): void;
}

/** How long a caller has to read the status of a stream that we end. */
const LINGER_MS = 1000;

const ONLY_POST: Refusal = { httpStatus: 405, grpcStatus: 13, message: 'gRPC needs POST', headers: { allow: 'POST' } };

/**
 * Streams are judged before grpc-js sees them. An interceptor would come too late: it gets neither the socket nor the
 * headers as sent, and is not called for an unknown method.
 */
export function createGrpcServer(guard: Guard, options: Grpc.ServerOptions = {}): [Grpc.Server, GuardedServer] {
  const grpc: typeof Grpc = require('@grpc/grpc-js');
  let starting: AllowedStream | undefined;
  const streams = new StreamGuard((allowed) => {
    // grpc-js would run any method's call, so a rule that allows only GET would open every handler.
    if (allowed.call.method !== 'POST') return refuseStream(allowed.stream, allowed.headers, ONLY_POST);
    starting = allowed;
    try {
      allowed.deliver(allowed.rawHeaders);
    } finally {
      starting = undefined;
    }
  });
  // By default it wraps nothing, so it costs a call nothing more.
  const markCall: Grpc.ServerInterceptor = (_, base) => {
    const { call, stream } = starting as AllowedStream;
    markAllowed(base.getMetricsRecorder(), call);
    if (!guard.settings.recheckStreams) return base as Grpc.ServerInterceptingCall;
    call.keepUnderReview(stream, (refusal) => {
      endCall(base, new grpc.Metadata(), refusal);
      setTimeout(() => stream.close(constants.NGHTTP2_CANCEL), LINGER_MS).unref();
    });
    // A bare call that was cancelled still starts its handler when the caller half-closes. A wrapped one does not.
    return new grpc.ServerInterceptingCall(base);
  };

  const server = new grpc.Server({ ...options, interceptors: [markCall, ...(options.interceptors ?? [])] });
  const injector = protectedInjector(server, streams, grpc.ServerCredentials.createInsecure());
  const gate = new Gate(guard, (socket, connection, isHttp2) => {
    if (isHttp2) streams.inject(socket, connection, injector.injectConnection);
    else connection.refuse('it does not speak HTTP/2, which gRPC needs');
  });

  const listeners = new Set<NetServer>();
  let stopped = false;
  const drain = (): void => {
    stopped = true;
    for (const listener of listeners) listener.close();
    listeners.clear();
    gate.drain();
  };
  const { tryShutdown, forceShutdown } = server;
  server.tryShutdown = (callback) => {
    tryShutdown.call(server, callback);
    drain();
  };
  server.forceShutdown = () => {
    forceShutdown.call(server);
    drain();
    gate.destroy();
  };
  refuseOwnPorts(server);

  const listen: GuardedServer['listen'] = async (address) => {
    const listener = createServer({ noDelay: true }, (socket) => gate.accept(socket));
    await once(listener.listen(address), 'listening');
    listeners.add(listener.on('error', (error) => guard.reporter.fault(error)));
    if (!stopped) return listener;
    drain();
    throw new MeshwardError('ERR_CLOSED', 'the server was shut down');
  };
  return [server, { listen, drain, destroy: () => server.forceShutdown() }];
}

function protectedInjector(
  server: Grpc.Server,
  streams: StreamGuard,
  credentials: Grpc.ServerCredentials,
): Grpc.ConnectionInjector {
  const internals = server as unknown as SetsUpHandlers;
  const setUp = internals._setupHandlers;
  let isProtected = false;
  internals._setupHandlers = (http2Server, ...rest) => {
    streams.protect(http2Server);
    isProtected = true;
    setUp.call(server, http2Server, ...rest);
  };
  const injector = server.createConnectionInjector(credentials);
  if (isProtected) return injector;
  throw new MeshwardError('ERR_OPTION_INVALID', 'this version of @grpc/grpc-js cannot be guarded; 1.14 can');
}

function refuseOwnPorts(server: Grpc.Server): void {
  const refusal = (method: string): MeshwardError =>
    new MeshwardError(
      'ERR_OPTION_INVALID',
      `a guarded server has no ${method}: open ports with ward.listen(server, address), and close them with tryShutdown`,
    );
  server.bindAsync = (_port, _credentials, callback) => process.nextTick(callback, refusal('bindAsync'), 0);
  for (const method of ['createConnectionInjector', 'unbind', 'drain'] as const) {
    server[method] = () => {
      throw refusal(method);
    };
  }
}

function endCall(call: Grpc.ServerInterceptingCallInterface, metadata: Grpc.Metadata, refusal: Refusal): void {
  const status = { code: refusal.grpcStatus, details: Buffer.from(refusal.message).toString(), metadata };
  call.sendStatus(status);
  // The first waits until the caller has read all that was sent. The second cancels the handler meanwhile.
  call.sendStatus(status);
}
