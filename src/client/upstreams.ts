import type { Upstream } from '../sources/snapshot.js';
import type { Address } from './options.js';

const SERVICE_NAME = /^([^.*]+)\.([^.]+)\.svc\.(.+)$/;
const USUAL_CLUSTER_DOMAIN = 'cluster.local';

/** Finds the mesh's config for a host by the names that a sidecar would know it by. */
export class UpstreamIndex {
  readonly #byHost = new Map<string, Upstream>();
  /** By `name.namespace`. There are several only where a service is in more than one DNS domain. */
  readonly #byService = new Map<string, Upstream[]>();

  constructor(readonly upstreams: readonly Upstream[]) {
    for (const upstream of upstreams) {
      const host = upstream.host.toLowerCase();
      this.#byHost.set(keyOf(host, upstream.port, upstream.subset), upstream);
      const [, name, namespace, domain] = SERVICE_NAME.exec(host) ?? [];
      if (!name) continue;
      const key = keyOf(`${name}.${namespace}`, upstream.port, upstream.subset);
      const others = this.#byService.get(key) ?? [];
      if (!others[0]?.host.endsWith(`.svc.${USUAL_CLUSTER_DOMAIN}`)) {
        this.#byService.set(key, domain === USUAL_CLUSTER_DOMAIN ? [upstream] : [...others, upstream]);
      }
    }
  }

  /** Tries the name as given, then as a Kubernetes service's short name, then the longest wildcard. */
  find({ host: given, port }: Address, subset: string, namespace: string | undefined): Upstream | undefined {
    const host = given.toLowerCase().replace(/\.$/, '');
    const named = (name: string): Upstream | undefined => this.#byHost.get(keyOf(name, port, subset));
    const service = host.includes('.') ? host.replace(/^([^.]+\.[^.]+)\.svc$/, '$1') : `${host}.${namespace ?? ''}`;
    const [only, another] = (!given.endsWith('.') && this.#byService.get(keyOf(service, port, subset))) || [];
    let found = named(host) ?? (another ? undefined : only);
    for (let dot = host.indexOf('.'); !found && !another && dot >= 0; dot = host.indexOf('.', dot + 1)) {
      found = named(`*${host.slice(dot)}`);
    }
    return found;
  }
}

function keyOf(host: string, port: number, subset: string): string {
  return `${port}|${subset}|${host}`;
}
