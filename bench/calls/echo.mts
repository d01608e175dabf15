import type { handleUnaryCall, Server } from '@grpc/grpc-js';

const same = (bytes: Buffer): Buffer => bytes;
const echo: handleUnaryCall<Buffer, Buffer> = (call, answer) => answer(null, call.request);

/** Each of these methods answers with its request. */
export function addEcho(server: Server, methods: readonly string[]): Server {
  for (const path of methods) server.register(path, echo, same, same, 'unary');
  return server;
}
