// The measured process. Its handler echoes bytes, so neither protobuf nor any work dilutes what a guard adds.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import { addEcho } from './echo.mjs';

export interface ServerConfig {
  readonly kind: 'plaintext' | 'mtls' | 'interceptor' | 'meshward';
  readonly methods: readonly string[];
  /** Paths. */
  readonly identity: { readonly cert: string; readonly key: string; readonly roots: string };
  readonly policy: string;
}

export interface Usage {
  readonly cpuMicroseconds: number;
  readonly residentBytes: number;
}

async function serveBare({ kind, methods, identity }: ServerConfig): Promise<number> {
  const empty: grpc.ServerInterceptor = (_, call) => new grpc.ServerInterceptingCall(call);
  const server = addEcho(new grpc.Server({ interceptors: kind === 'interceptor' ? [empty] : [] }), methods);
  const pair = { cert_chain: readFileSync(identity.cert), private_key: readFileSync(identity.key) };
  const credentials =
    kind === 'plaintext'
      ? grpc.ServerCredentials.createInsecure()
      : grpc.ServerCredentials.createSsl(readFileSync(identity.roots), [pair], true);
  return promisify(server.bindAsync).call(server, '127.0.0.1:0', credentials);
}

async function serveGuarded({ methods, identity, policy }: ServerConfig): Promise<number> {
  // Here alone, so that the bare servers' memory has none of it.
  const { Ward, identityFiles, policyFiles } = await import('meshward');
  const ward = await Ward.start({
    workload: { namespace: 'shop' },
    policy: policyFiles(policy),
    identity: identityFiles(identity),
  });
  return ward.listen(addEcho(ward.grpcServer(), methods), '127.0.0.1:0');
}

function usage(): Usage {
  const { user, system } = process.cpuUsage();
  return { cpuMicroseconds: user + system, residentBytes: process.memoryUsage.rss() };
}

process.once('disconnect', () => process.exit());
const [config] = (await once(process, 'message')) as [ServerConfig];
process.send?.(await (config.kind === 'meshward' ? serveGuarded : serveBare)(config));
process.on('message', () => process.send?.(usage()));
