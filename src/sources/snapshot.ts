import type { JwtAuthentication } from '../rules/authentication.js';
import type { IpRange } from '../rules/tree.js';

/** One workload's whole security config, whatever its source. Plain data, so it can cross threads. */
export interface SecuritySnapshot {
  /** A connection gets the one chain that fits it best, or is closed. A port's TLS mode follows from them. */
  readonly chains: readonly Chain[];
  /** Referred to by place, as chains mostly share them. */
  readonly programs: readonly Program[];
  /** How to call other services. Only xDS knows any. */
  readonly upstreams: readonly Upstream[];
}

export interface Program {
  readonly bytecode: Uint8Array;
  readonly jwt?: JwtAuthentication | undefined;
}

/** Envoy's filter chain, reduced to what bears on security. */
export interface Chain {
  readonly match: ChainMatch;
  /** `mtls` ends TLS and demands an SVID; `plaintext` takes the bytes as they come; `close` serves nothing. */
  readonly serves: 'mtls' | 'plaintext' | 'close';
  /** A place in `programs`. Unused when the chain closes. */
  readonly program: number;
  /**
   * For `mtls`: the peer's SPIFFE ID must pass one of these, and an empty list passes any.
   * Absent means that the source does not say: our own trust domain, and those that we hold a named bundle for.
   */
  readonly acceptedPeers?: readonly PeerMatch[] | undefined;
  /** For `mtls`: `acceptedPeers` only names our own mesh, so domains that we hold a named bundle for pass too. */
  readonly acceptsFederated?: boolean | undefined;
  /** For `mtls`: set where TLS 1.2 is not enough. */
  readonly minTlsVersion?: 'TLSv1.3' | undefined;
  /** Envoy would proxy bytes here, so the program holds only rules about the connection. */
  readonly tcpOnly?: boolean | undefined;
  /** Absent means a sidecar's default: `APPEND_FORWARD`, with the subject and URI. */
  readonly forwardClientCert?: ForwardClientCert | undefined;
}

/** What becomes of `x-forwarded-client-cert`: Envoy's `forward_client_cert_details`. */
export interface ForwardClientCert {
  readonly mode: 'SANITIZE' | 'FORWARD_ONLY' | 'APPEND_FORWARD' | 'SANITIZE_SET' | 'ALWAYS_FORWARD_ONLY';
  /** Envoy's `set_current_client_cert_details`: the fields that follow `By` and `Hash`. */
  readonly details: readonly ('subject' | 'cert' | 'chain' | 'dns' | 'uri')[];
}

/** An absent field matches anything, less specifically. */
export interface ChainMatch {
  /** The address of the listener that the chain belongs to, where there is one for each address. No `ip` means any. */
  readonly listener?: { readonly port: number; readonly ip?: IpRange | undefined } | undefined;
  readonly localPort?: number | undefined;
  readonly localIps?: readonly IpRange[] | undefined;
  /** Exact, or `*.suffix`. */
  readonly serverNames?: readonly string[] | undefined;
  readonly transport?: 'tls' | 'raw' | undefined;
  /** The chain's ALPN list. It only groups chains: the group that serves HTTP wins, whatever the client offers. */
  readonly protocols?: readonly string[] | undefined;
  readonly directPeerIps?: readonly IpRange[] | undefined;
  readonly peerType?: 'local' | 'external' | undefined;
  readonly peerIps?: readonly IpRange[] | undefined;
  readonly peerPorts?: readonly number[] | undefined;
  /** Envoy's `default_filter_chain`: used only when no other chain fits. */
  readonly fallback?: boolean | undefined;
}

export interface PeerMatch {
  readonly kind: 'exact' | 'prefix' | 'suffix' | 'contains';
  readonly text: string;
}

export interface Upstream {
  readonly host: string;
  readonly port: number;
  /** Empty for the service as a whole. */
  readonly subset: string;
  /** `auto` is Istio's auto-mTLS, which depends on the endpoint. */
  readonly mtls: 'always' | 'auto' | 'never';
  /** For `auto`: the endpoints, as `host:port`, that a sidecar would call in plaintext. Absent when none is known. */
  readonly plaintextEndpoints?: 'all' | readonly string[] | undefined;
  readonly sni?: string | undefined;
  /** The server's SPIFFE ID must pass one of these; an empty list passes any. */
  readonly acceptedPeers: readonly PeerMatch[];
}
