import { existsSync } from 'node:fs';
import { MeshwardError, printable } from '../../errors.js';
import { watchFiles } from '../../watch/files.js';
import type { PolicySource, PolicySubscription } from '../policy-source.js';

const SIGNS_OF_A_MESH = ['GRPC_XDS_BOOTSTRAP', 'GRPC_XDS_BOOTSTRAP_CONFIG', 'KUBERNETES_SERVICE_HOST', 'POD_NAMESPACE'];

/** The source of `Ward.start()` without options. Outside a pod it fails at once, and not by a timeout. */
export function defaultPolicySource(env: NodeJS.ProcessEnv = process.env): PolicySource {
  if (!SIGNS_OF_A_MESH.some((name) => env[name])) {
    throw new MeshwardError(
      'ERR_OPTION_INVALID',
      `no policy source was given, and this is not a pod (none of ${SIGNS_OF_A_MESH.join(', ')} is set); ` +
        "pass one, such as policy: policyFiles('policies/')",
    );
  }
  const { xdsSource } = require('./source.js') as typeof import('./source.js');
  const bootstrap = env.GRPC_XDS_BOOTSTRAP;
  const source = () => xdsSource({}, env);
  return bootstrap && !existsSync(bootstrap) ? onceWritten(bootstrap, source) : source();
}

/** istio-agent writes the bootstrap as it starts, which can be after we do. */
function onceWritten(file: string, source: () => PolicySource): PolicySource {
  const unwritten = () => new MeshwardError('ERR_SOURCE_UNAVAILABLE', `${printable(file)} has not been written yet`);
  const read = (): PolicySource => {
    if (!existsSync(file)) throw unwritten();
    return source();
  };
  return {
    description: `security config from the xDS server that ${printable(file)} names`,
    watch(context, subscriber) {
      let inner: PolicySubscription | undefined;
      const follow = (found: PolicySource): void => {
        inner ??= found.watch(context, subscriber);
        void waiting.close();
      };
      const waiting = watchFiles(
        { paths: [file], read },
        { update: follow, error: (error) => subscriber.error(error) },
      );
      return {
        async cover(address) {
          if (!inner) throw unwritten();
          await inner.cover?.(address);
        },
        workloadChanged() {
          if (inner) inner.workloadChanged?.();
          else subscriber.error(unwritten());
        },
        async close() {
          await Promise.all([waiting.close(), inner?.close()]);
        },
      };
    },
  };
}
