import { CONNECTION_MANAGER, typeOf } from './filter-types.js';
import type { ConnectionManager, FilterChain, Listener } from './messages.js';

const ISTIOD_CHAIN = 'virtualInbound-blackhole';
const CONTROL_PLANE_CHAIN = /^virtualInbound-(?:catchall|\d+)-(?:tls|raw_buffer)$/;
/** istiod names a port's route `service.namespace.svc.domain:port/*` for tracing. */
const KUBERNETES_SERVICE = /^[^.]+\.[^.]+\.svc\./;

/** What a listener shows of the server that made it. Neither server says so in any other way. */
export interface Origin {
  /** `istiod` is recognised only in the sidecar shape. `meshward` is our own control plane. */
  readonly server: 'istiod' | 'meshward' | undefined;
  /** istiod has matched the node to a Kubernetes Service with an HTTP port. */
  readonly hasService: boolean;
}

export function originOf({ filterChains = [] }: Listener): Origin {
  if (filterChains.some(({ name }) => name === ISTIOD_CHAIN)) {
    return { server: 'istiod', hasService: filterChains.some(servesService) };
  }
  const isOurs = filterChains.length > 0 && filterChains.every(({ name = '' }) => CONTROL_PLANE_CHAIN.test(name));
  return { server: isOurs ? 'meshward' : undefined, hasService: false };
}

function servesService({ filters = [] }: FilterChain): boolean {
  const manager = filters.find((filter) => typeOf(filter) === CONNECTION_MANAGER)?.typedConfig;
  const hosts = (manager as ConnectionManager | undefined)?.routeConfig?.virtualHosts ?? [];
  return hosts.some(({ routes = [] }) =>
    routes.some(({ decorator }) => KUBERNETES_SERVICE.test(decorator?.operation ?? '')),
  );
}
