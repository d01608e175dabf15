import type { Server } from '@grpc/grpc-js';
import { compile, policyFiles, Ward } from 'meshward';
import { type Decision, Engine } from 'meshward/engine';

const engine = Engine.load(compile('', { namespace: 'shop' }));
export const decision: Decision = engine.check({ path: '/' });

export async function serve(): Promise<Server> {
  const ward = await Ward.start({ policy: policyFiles('policy.yaml') });
  // @ts-expect-error: the server has grpc-js's real type.
  ward.grpcServer().addServices();
  return ward.grpcServer();
}

// @ts-expect-error: a misspelt field.
engine.check({ pth: '/' });
// @ts-expect-error: internal members are not in the types.
engine.reads;
