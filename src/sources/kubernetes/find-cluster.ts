import { isIPv6 } from 'node:net';
import { homedir } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { webPkiOptions } from '../../identity/read-file.js';
import { readToken } from '../../network/grpc-channel.js';
import { parseHttpUrl } from '../../network/http.js';
import { bearer, type Cluster } from './api.js';
import { Kubeconfig } from './kubeconfig.js';
import type { KubernetesOptions } from './kubernetes.js';

const SERVICE_ACCOUNT = '/var/run/secrets/kubernetes.io/serviceaccount';

/** Reads nothing and connects to nothing yet. */
export function findCluster(
  { kubeconfig, context }: KubernetesOptions,
  env: NodeJS.ProcessEnv,
  serviceAccount = SERVICE_ACCOUNT,
): Cluster {
  const named = kubeconfig ? [kubeconfig] : (env.KUBECONFIG?.split(delimiter).filter(Boolean) ?? []);
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = '443' } = env;
  if (host && named.length === 0 && !context) {
    return ownCluster(parseHttpUrl(`https://${isIPv6(host) ? `[${host}]` : host}:${port}`), serviceAccount);
  }
  const files = named.length > 0 ? named : [join(env.HOME ?? homedir(), '.kube', 'config')];
  return new Kubeconfig([...new Set(files.map((file) => resolve(file)))], context, env);
}

function ownCluster(server: URL, serviceAccount: string): Cluster {
  return {
    description: `the Kubernetes API at ${server.host}`,
    access: async () => ({
      server,
      tls: await webPkiOptions(join(serviceAccount, 'ca.crt')),
      headers: bearer(await readToken({ tokenFile: join(serviceAccount, 'token') })),
    }),
  };
}
