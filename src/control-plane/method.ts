import type { Server, UntypedHandleCall } from '@grpc/grpc-js';
import { messageType } from '../xds/protos.js';

/** Serves one gRPC method, whose messages are in protos/. */
export function registerMethod(
  server: Server,
  kind: 'unary' | 'bidi',
  path: string,
  typeNames: readonly [request: string, response: string],
  handle: UntypedHandleCall,
): void {
  const [request, response] = [messageType(typeNames[0]), messageType(typeNames[1])];
  const serialize = (message: object): Buffer => response.encode(message).finish() as Buffer;
  server.register(path, handle, serialize, (bytes) => request.decode(bytes), kind);
}
