// Calls a guarded gRPC server and a guarded HTTP server over mTLS, and prints the answers.
const { get } = require('node:https');

const NAMES = ['Get', 'Refund'];
const codec = {
  requestSerialize: Buffer.from,
  responseSerialize: Buffer.from,
  requestDeserialize: String,
  responseDeserialize: String,
};
const ORDERS = Object.fromEntries(
  NAMES.map((name) => [name, { path: `/shop.Orders/${name}`, requestStream: false, responseStream: false, ...codec }]),
);
const ORDERS_ID = { serverId: 'spiffe://cluster.local/ns/shop/sa/orders' };

module.exports = async ({ callerOf, Engine, identityFiles, policyFiles, Ward }, LoneEngine, grpc) => {
  const start = (name) =>
    Ward.start({
      workload: { namespace: 'shop' },
      policy: policyFiles('policy.yaml'),
      identity: identityFiles({ cert: `${name}/cert.pem`, key: `${name}/key.pem`, roots: `${name}/roots.pem` }),
    });
  const [orders, front] = await Promise.all([start('orders'), start('front')]);

  const server = orders.grpcServer();
  const answer = (call, done) => done(null, callerOf(call).principal);
  server.addService(ORDERS, { Get: answer, Refund: answer });
  const grpcPort = await orders.listen(server, '127.0.0.1:0');
  const httpPort = await orders.listen(
    orders.httpServer((_request, response) => response.end()),
    '127.0.0.1:0',
  );

  const Client = grpc.makeGenericClientConstructor(ORDERS, 'shop.Orders');
  const client = new Client(`127.0.0.1:${grpcPort}`, front.grpcCredentials(ORDERS_ID), { 'grpc.enable_http_proxy': 0 });
  const agent = front.httpsAgent(ORDERS_ID);
  const seen = {
    isOwnGrpcServer: server instanceof grpc.Server,
    sharesEngine: Engine === LoneEngine,
    grpc: {},
    http: {},
  };
  for (const name of NAMES) {
    seen.grpc[name] = await new Promise((resolve) => {
      client[name]('7', (error, reply) => resolve(error ? grpc.status[error.code] : reply));
    });
    seen.http[name] = await new Promise((resolve) => {
      get(`https://127.0.0.1:${httpPort}/shop.Orders/${name}`, { agent }, (reply) =>
        resolve(reply.resume().statusCode),
      );
    });
  }
  client.close();
  await Promise.all([front.close(), orders.close()]);
  console.log(JSON.stringify(seen));
};
