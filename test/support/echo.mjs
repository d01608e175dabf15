// Our side of the service in interop/go/peers/echo.go.
import { once } from 'node:events';
import grpc from '@grpc/grpc-js';
import { callerOf, identityFiles, Ward } from 'meshward';
import protobuf from 'protobufjs';
import { identityPaths } from './pki.mjs';

export const METHODS = {
  Unary: { requestStream: false, responseStream: false },
  ClientStream: { requestStream: true, responseStream: false },
  ServerStream: { requestStream: false, responseStream: true },
  Bidi: { requestStream: true, responseStream: true },
};

const StringValue = new protobuf.Type('StringValue').add(new protobuf.Field('value', 1, 'string'));
const serialize = (value) => Buffer.from(StringValue.encode({ value }).finish());
const deserialize = (bytes) => StringValue.decode(bytes).value;
const CODEC = {
  requestSerialize: serialize,
  responseSerialize: serialize,
  requestDeserialize: deserialize,
  responseDeserialize: deserialize,
};

const SERVICE = Object.fromEntries(
  Object.entries(METHODS).map(([name, shape]) => [name, { path: `/peers.Echo/${name}`, ...shape, ...CODEC }]),
);
const EchoClient = grpc.makeGenericClientConstructor(SERVICE, 'peers.Echo');

/** A guarded server until the test ends. `handled` lists the methods whose handler ran. */
export async function serveEcho(t, { svid, roots, address = '127.0.0.1:0', ...options }) {
  const faults = [];
  const ward = await Ward.start({
    workload: { namespace: 'shop', labels: { app: 'orders' } },
    identity: svid && identityFiles(identityPaths({ ...svid, roots })),
    on: { warning() {} },
    ...options,
  });
  t.after(() => ward.close({ graceMs: 0 }));
  ward.on('fault', (error) => faults.push(error));

  const handled = [];
  const handlerOf = (name, { requestStream, responseStream }) =>
    async function handle(call, respond) {
      handled.push(name);
      let answer;
      const take = (message) => {
        answer = `${callerOf(call).principal ?? 'nobody'} ${message}`;
        if (responseStream) call.write(answer);
      };
      if (requestStream) await once(call.on('data', take), 'end');
      else take(call.request);
      if (responseStream) call.end();
      else respond(null, answer);
    };
  const server = ward.grpcServer();
  server.addService(
    SERVICE,
    Object.fromEntries(Object.entries(METHODS).map(([name, shape]) => [name, handlerOf(name, shape)])),
  );
  return { ward, faults, handled, address: address.replace(/\d+$/, await ward.listen(server, address)) };
}

/** Gives what the Go method "echo.call" gives. */
export async function callEcho({ address, credentials, method = 'Unary', messages = ['a'], metadata = {} }) {
  const { requestStream, responseStream } = METHODS[method];
  const client = new EchoClient(address, credentials, { 'grpc.enable_http_proxy': 0 });
  const replies = [];
  const call = client[method](
    ...(requestStream ? [] : messages),
    grpc.Metadata.fromHttp2Headers(metadata),
    ...(responseStream ? [] : [(error, reply) => error || replies.push(reply)]),
  );
  // The status says all that an error would.
  call.on('error', () => {});
  const ended = new Promise((resolve) => call.on('status', resolve));
  if (requestStream) {
    for (const message of messages) call.write(message);
    call.end();
  }
  if (responseStream)
    await new Promise((resolve) =>
      call
        .on('data', (reply) => replies.push(reply))
        .on('end', resolve)
        .on('error', resolve),
    );
  const { code, details } = await ended;
  client.close();
  return { code, message: code === grpc.status.OK ? '' : details, replies };
}
