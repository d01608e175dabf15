// Plain JSON data: it is stored in .mwb files, so a field may be added but never renamed or given a new meaning.

/** What PeerAuthentication and RequestAuthentication ask of one workload. */
export interface AuthenticationSettings {
  readonly mtls: MtlsMode;
  readonly portMtls: readonly { readonly port: number; readonly mode: MtlsMode }[];
  /** The mesh's trust domain and its aliases. Absent when none was named at compile time. */
  readonly trustDomains?: readonly string[] | undefined;
  readonly jwt?: JwtAuthentication | undefined;
}

export type MtlsMode = 'STRICT' | 'PERMISSIVE' | 'DISABLE';

/** Envoy's `jwt_authn` filter, which is also what RequestAuthentication is lowered to. */
export interface JwtAuthentication {
  readonly providers: readonly JwtProvider[];
  /** The rule set's `AUTHENTICATE` stage picks one for each call. Without that stage, the first always applies. */
  readonly requirements: readonly JwtRequirement[];
  readonly bypassCorsPreflight: boolean;
}

export type JwtRequirement =
  /** `provider` is a place in `providers`; `audiences` replaces the provider's own. */
  | { readonly kind: 'provider'; readonly provider: number; readonly audiences?: readonly string[] | undefined }
  | { readonly kind: 'any' | 'all'; readonly requirements: readonly JwtRequirement[] }
  | { readonly kind: 'allowMissing' | 'allowMissingOrFailed' };

export interface JwtProvider {
  readonly name: string;
  /** Empty accepts any issuer. */
  readonly issuer: string;
  readonly audiences: readonly string[];
  readonly keys: JwtKeys;
  /** With all three empty, Envoy's defaults apply: `authorization: Bearer` and `access_token`. */
  readonly fromHeaders: readonly { readonly name: string; readonly prefix: string }[];
  readonly fromParams: readonly string[];
  readonly fromCookies: readonly string[];
  readonly forwardToken: boolean;
  readonly payloadHeader?: { readonly name: string; readonly padded: boolean } | undefined;
  readonly claimHeaders: readonly { readonly name: string; readonly claim: string }[];
  readonly clockSkewSeconds: number;
  /** Whether authorization rules see this provider's payload. Always so in Istio. */
  readonly suppliesClaims: boolean;
}

export type JwtKeys =
  | { readonly kind: 'inline'; readonly jwks: string }
  | {
      readonly kind: 'uri';
      readonly uri: string;
      readonly timeoutMs: number;
      readonly cluster?: KeyCluster | undefined;
    }
  /** OpenID Connect discovery from the issuer. */
  | { readonly kind: 'discovery'; readonly timeoutMs: number };

/** The Envoy cluster through which a key set is fetched. The URI still gives the host header and the path. */
export interface KeyCluster {
  readonly name: string;
  /** Where to connect. Absent means the URI's host and port. */
  readonly address?: { readonly host: string; readonly port: number } | undefined;
  /** Absent when the cluster has no TLS. An `https:` URI gets TLS even then. */
  readonly tls?: KeyClusterTls | undefined;
}

export interface KeyClusterTls {
  /** `mesh` presents the workload's SVID and demands one. Otherwise the server is verified by `roots`. */
  readonly kind: 'mesh' | 'simple';
  readonly sni?: string | undefined;
  /** Set where TLS 1.2 is not enough. */
  readonly minVersion?: 'TLSv1.3' | undefined;
  /** For `simple`: PEM. Absent means the system's. */
  readonly roots?: string | undefined;
  /** One of the server's SANs must pass one of these. With none, `simple` checks the host name and `mesh` takes any ID. */
  readonly acceptedNames: readonly {
    readonly kind: 'exact' | 'prefix' | 'suffix' | 'contains';
    readonly text: string;
  }[];
}
