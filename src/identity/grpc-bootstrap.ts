// The certificate files that a gRPC xDS bootstrap names (gRFC A29 and A87).
import { once } from 'node:events';
import { printable } from '../errors.js';
import { textOf } from '../spiffe/pem.js';
import { watchFiles } from '../watch/files.js';
import type { Subscription } from '../watch/subscription.js';
import { startTask } from '../watch/subscription-task.js';
import { podIdentityFiles } from './identity-files.js';
import type { IdentitySource } from './identity-source.js';
import { invalidOption, PATH } from './options.js';
import { readSmallFile } from './read-file.js';

/** Absent without a bootstrap. `otherwise` serves for one that names no certificate. */
export function bootstrapIdentity(env: NodeJS.ProcessEnv, otherwise: () => IdentitySource): IdentitySource | undefined {
  const { GRPC_XDS_BOOTSTRAP: path, GRPC_XDS_BOOTSTRAP_CONFIG: text } = env;
  if (!path) return text ? filesIn(text, 'GRPC_XDS_BOOTSTRAP_CONFIG') : undefined;
  const read = async () => filesIn(textOf(await readSmallFile(path)), path) ?? otherwise();
  return {
    description: `the certificate that ${printable(path)} names`,
    // istio-agent writes the bootstrap as it starts, which can be after we do.
    watch: (subscriber) =>
      startTask(subscriber, async ({ signal, update, report }) => {
        let identity: Subscription | undefined;
        const follow = (source: IdentitySource): void => {
          identity ??= source.watch({ update, error: report, trustDomain: subscriber.trustDomain });
          void bootstrap.close();
        };
        const bootstrap = watchFiles({ paths: [path], read }, { update: follow, error: report });
        await once(signal, 'abort');
        await Promise.all([bootstrap.close(), identity?.close()]);
      }),
  };
}

function filesIn(text: string, what: string): IdentitySource | undefined {
  let providers: Record<string, { plugin_name?: unknown; config?: Record<string, string> } | null>;
  try {
    providers = Object(JSON.parse(text).certificate_providers);
  } catch {
    throw invalidOption(`${what} is not a JSON object (check for comments and trailing commas)`);
  }
  const [only, ...more] = Object.values(providers);
  const provider = providers.default ?? (more.length === 0 ? only : undefined);
  if (only === undefined) return undefined;
  if (provider?.plugin_name !== 'file_watcher') {
    throw invalidOption(`${what} must have one certificate provider, or one named default, that is a file_watcher`);
  }
  const { certificate_file: cert, private_key_file: key, ...config } = provider.config ?? {};
  const roots = config.spiffe_trust_bundle_map_file || config.ca_certificate_file;
  if (cert && key && roots && [cert, key, roots].every(PATH.holds)) return podIdentityFiles({ cert, key, roots });
  throw invalidOption(`the file_watcher in ${what} needs certificate_file, private_key_file and ca_certificate_file`);
}
