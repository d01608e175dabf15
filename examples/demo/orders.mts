// An ordinary gRPC service and its client. Neither holds a line of security logic.
import { fileURLToPath } from 'node:url';
import * as grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { callerOf, type Ward } from 'meshward';

type Method = 'Get' | 'Refund';
type Handler = grpc.handleUnaryCall<{ id: string }, { text: string }>;

const definitions = loadSync(fileURLToPath(new URL('orders.proto', import.meta.url)));
const ORDERS = definitions['shop.Orders'] as unknown as Record<Method, grpc.MethodDefinition<object, { text: string }>>;

const get: Handler = (call, reply) => {
  reply(null, { text: `order ${call.request.id}, for ${callerOf(call).principal}` });
};

const refund: Handler = (call, reply) => {
  reply(null, { text: `order ${call.request.id} refunded by ${callerOf(call).claims?.sub}` });
};

/** Resolves with the service's address. */
export async function serveOrders(ward: Ward): Promise<string> {
  const server = ward.grpcServer();
  server.addService(ORDERS, { Get: get, Refund: refund });
  return `127.0.0.1:${await ward.listen(server, '127.0.0.1:0')}`;
}

export function callOrders(client: grpc.Client, method: Method, userToken?: string): Promise<string> {
  const { path, requestSerialize, responseDeserialize } = ORDERS[method];
  const metadata = new grpc.Metadata();
  if (userToken) metadata.set('authorization', `Bearer ${userToken}`);
  return new Promise((resolve, reject) => {
    client.makeUnaryRequest(path, requestSerialize, responseDeserialize, { id: '42' }, metadata, (error, receipt) =>
      receipt ? resolve(receipt.text) : reject(error),
    );
  });
}
