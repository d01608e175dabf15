import { once } from 'node:events';
import { hostname } from 'node:os';
import type { ChannelOptions } from '../network/grpc-channel.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';
import { startTask } from '../watch/subscription-task.js';
import { DiscoveryStream } from '../xds/discovery-stream.js';
import { resourceName } from '../xds/proto-json.js';
import type { Identity } from './identity-source.js';
import { onlyChanges } from './only-changes.js';
import { podRevocationFile, RevocationGate } from './revocation-file.js';
import { type Roots, readCertificateSecret, readRootsSecret, SECRET } from './sds-secrets.js';

const STREAM_SECRETS = '/envoy.service.secret.v3.SecretDiscoveryService/StreamSecrets';

export interface SdsSettings {
  readonly channel: ChannelOptions;
  readonly certificateName: string;
  readonly rootsName: string;
}

/**
 * SPIRE keeps trust domains apart only for Envoy 1.18 or later, and only if its config or the node does not turn that
 * off. To any other client it sends one merged list, under which each domain could forge the others.
 */
const node = () => ({
  id: hostname(),
  cluster: 'meshward',
  userAgentName: 'meshward',
  userAgentBuildVersion: { version: { majorNumber: 1, minorNumber: 18 } },
  metadata: { disable_spiffe_cert_validation: false },
});

export function watchSecrets(settings: SdsSettings, subscriber: Subscriber<Identity>): Subscription {
  const { channel, certificateName, rootsName } = settings;
  return startTask(onlyChanges(subscriber), async ({ signal, update, report }) => {
    const gate = new RevocationGate({ update, error: report });
    const stream = new DiscoveryStream({ channel, method: STREAM_SECRETS, node, onError: report });
    // istio-agent names the file only if it was there when the agent last sent the roots.
    const podFile = podRevocationFile();
    let held: { own?: Identity | undefined; roots?: Roots | undefined } = {};

    // A response need not hold both secrets: istio-agent sends only the one that changed.
    stream.subscribe(SECRET, [certificateName, rootsName], (resources) => {
      let { own, roots } = held;
      for (const resource of resources) {
        const name = resourceName(resource);
        if (name === certificateName) own = readCertificateSecret(resource);
        if (name === rootsName) roots = readRootsSecret(resource);
      }
      if (own && roots) gate.update({ ...own, bundles: roots.bundles }, roots.revocationFile ?? podFile);
      held = { own, roots };
    });

    await once(signal, 'abort');
    stream.close();
    await gate.close();
  });
}
