import { existsSync } from 'node:fs';
import { citadelIn } from './citadel.js';
import { bootstrapIdentity } from './grpc-bootstrap.js';
import { podIdentityFiles } from './identity-files.js';
import type { IdentitySource } from './identity-source.js';
import { ISTIO_POD } from './istio-pod.js';
import { invalidOption } from './options.js';
import { sds } from './sds.js';
import { workloadApi } from './workload-api.js';

type Exists = (path: string) => boolean;

/** The identity that the environment offers. Throws `ERR_OPTION_INVALID` if it offers none. Connects to nothing yet. */
export function defaultIdentitySource(env: NodeJS.ProcessEnv, exists: Exists = existsSync): IdentitySource {
  if (env.SPIFFE_ENDPOINT_SOCKET) return workloadApi({ address: env.SPIFFE_ENDPOINT_SOCKET });
  const otherwise = () => podIdentity(env, exists);
  return bootstrapIdentity(env, otherwise) ?? otherwise();
}

/** In istio-agent's own order. */
function podIdentity(env: NodeJS.ProcessEnv, exists: Exists): IdentitySource {
  const { sdsSocket, certificateFolders, token } = ISTIO_POD;
  if (exists(sdsSocket)) return sds();
  for (const folder of certificateFolders) {
    const files = { cert: `${folder}/cert-chain.pem`, key: `${folder}/key.pem`, roots: `${folder}/root-cert.pem` };
    if (Object.values(files).every((path) => exists(path))) return podIdentityFiles(files);
  }
  if (exists(token)) return citadelIn(env, {});
  const places = ['SPIFFE_ENDPOINT_SOCKET', 'GRPC_XDS_BOOTSTRAP', sdsSocket, ...certificateFolders, token];
  throw invalidOption(
    `no identity was given, and none is in ${places.join(', ')}: pass identity, such as identityFiles(...)`,
  );
}
