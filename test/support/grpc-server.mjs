import { join } from 'node:path';
import grpc from '@grpc/grpc-js';
import { scratchFolder } from './scratch.mjs';

export function unixAddress() {
  return `unix://${join(scratchFolder(), 'socket')}`;
}

/** `stop` and `start` keep the address. */
export async function serve(t, definition, handlers, address, credentials = grpc.ServerCredentials.createInsecure()) {
  let server;
  const running = {
    address,
    async start() {
      server = new grpc.Server();
      server.addService(definition, handlers);
      const port = await new Promise((resolve, reject) =>
        server.bindAsync(running.address, credentials, (error, bound) => (error ? reject(error) : resolve(bound))),
      );
      running.address = running.address.replace(/:0$/, `:${port}`);
    },
    stop: () => server.forceShutdown(),
  };
  await running.start();
  t.after(running.stop);
  return running;
}
