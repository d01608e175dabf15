import type { ServerOptions } from '../../network/grpc-channel.js';

/** How `xds()` reaches its server, and what it asks for. */
export interface XdsOptions extends ServerOptions {
  /**
   * A gRPC xDS bootstrap file, which selects the proxyless shape. Without `address` it defaults to the one that
   * `GRPC_XDS_BOOTSTRAP` or `GRPC_XDS_BOOTSTRAP_CONFIG` gives; `false` ignores those.
   */
  readonly bootstrap?: string | false | undefined;
  /** Replaces the node's id, and adds to its metadata. Both otherwise come from the pod, or the bootstrap file. */
  readonly node?:
    | { readonly id?: string | undefined; readonly metadata?: Readonly<Record<string, unknown>> | undefined }
    | undefined;
  /**
   * The clusters to ask for, such as `outbound|8080||billing.shop.svc.cluster.local`. The default is all of them in
   * the sidecar shape and none in the proxyless one. A workload that calls nobody can pass `[]`.
   */
  readonly clusters?: readonly string[] | undefined;
  /**
   * Names or message types of Envoy filters that you know not to bear on security, where `*` stands for any text.
   * An unknown filter is refused. RBAC, `jwt_authn` and `ext_authz` filters in the listener always apply.
   */
  readonly ignoredFilters?: readonly string[] | undefined;
  /**
   * How often to connect again, and so have istiod read the pod's labels, where it would not push a change to them:
   * when the cluster's name is unknown, or the pod has several Wards. Default 60,000; 0 is never.
   */
  readonly labelRefreshMs?: number | undefined;
}
