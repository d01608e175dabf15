import type { Workload } from '../policies/model.mjs';
import type { Decide } from '../timing.mjs';
import { casbin } from './casbin.mjs';
import { cedar } from './cedar.mjs';
import { grpcJsXds } from './grpc-js-xds.mjs';

export const LIBRARIES = ['grpc-js-xds', 'casbin', 'cedar-wasm'] as const;

/** Those that can express the workload. */
export async function librariesFor(workload: Workload): Promise<[string, Decide][]> {
  const deciders = [grpcJsXds(workload), await casbin(workload), cedar(workload)];
  return LIBRARIES.flatMap((name, place): [string, Decide][] => {
    const decide = deciders[place];
    return decide ? [[name, decide]] : [];
  });
}
