// The shapes that MessageDecoder gives for protos/envoy/. A field at its default value is absent.

export const LISTENER = 'envoy.config.listener.v3.Listener';
export const ROUTE_CONFIGURATION = 'envoy.config.route.v3.RouteConfiguration';
export const CLUSTER = 'envoy.config.cluster.v3.Cluster';

export interface TypedConfig {
  readonly '@type': string;
}

/** A listener, network or HTTP filter. */
export interface Filter {
  readonly name?: string;
  readonly typedConfig?: TypedConfig;
  readonly configDiscovery?: { readonly typeUrls?: readonly string[] };
  readonly isOptional?: boolean;
  readonly disabled?: boolean;
}

export interface Listener {
  readonly name?: string;
  readonly filterChains?: readonly FilterChain[];
  readonly defaultFilterChain?: FilterChain;
  readonly listenerFilters?: readonly Filter[];
}

export interface FilterChain {
  readonly name?: string;
  readonly filterChainMatch?: FilterChainMatch;
  readonly filters?: readonly Filter[];
  readonly transportSocket?: TransportSocket;
}

export interface FilterChainMatch {
  readonly destinationPort?: number;
  readonly prefixRanges?: readonly object[];
  readonly serverNames?: readonly string[];
  readonly transportProtocol?: string;
  readonly applicationProtocols?: readonly string[];
  readonly directSourcePrefixRanges?: readonly object[];
  readonly sourceType?: string | number;
  readonly sourcePrefixRanges?: readonly object[];
  readonly sourcePorts?: readonly number[];
}

export interface ConnectionManager extends TypedConfig {
  readonly httpFilters?: readonly Filter[];
  readonly routeConfig?: RouteConfiguration;
  readonly rds?: {
    readonly routeConfigName?: string;
    readonly configSource?: { readonly ads?: object; readonly self?: object };
  };
  readonly upgradeConfigs?: readonly { readonly filters?: readonly Filter[] }[];
  readonly normalizePath?: boolean;
  readonly mergeSlashes?: boolean;
  readonly pathWithEscapedSlashesAction?: string | number;
  readonly useRemoteAddress?: boolean;
  readonly forwardClientCertDetails?: string | number;
  readonly setCurrentClientCertDetails?: Readonly<Record<string, boolean>>;
  readonly xffNumTrustedHops?: number;
  readonly originalIpDetectionExtensions?: readonly object[];
  readonly stripMatchingHostPort?: boolean;
  readonly stripAnyHostPort?: boolean;
  readonly stripTrailingHostDot?: boolean;
  readonly commonHttpProtocolOptions?: { readonly headersWithUnderscoresAction?: string | number };
}

export interface JwtAuthn extends TypedConfig {
  readonly providers?: Readonly<
    Record<string, { readonly remoteJwks?: { readonly httpUri?: { readonly cluster?: string } } }>
  >;
}

/** A level of a route configuration. Each can override a filter's config, and edit headers. */
export interface Overriding {
  readonly requestHeadersToAdd?: readonly object[];
  readonly requestHeadersToRemove?: readonly string[];
  readonly typedPerFilterConfig?: Readonly<Record<string, TypedConfig>>;
}

export interface RouteConfiguration extends Overriding {
  readonly virtualHosts?: readonly VirtualHost[];
  readonly internalOnlyHeaders?: readonly string[];
}

export interface VirtualHost extends Overriding {
  readonly domains?: readonly string[];
  readonly routes?: readonly Route[];
}

export interface Route extends Overriding {
  readonly match?: { readonly prefix?: string };
  readonly decorator?: { readonly operation?: string };
  readonly route?: {
    readonly cluster?: string;
    readonly weightedClusters?: { readonly clusters?: readonly Overriding[] };
  };
  readonly nonForwardingAction?: object;
}

export interface TransportSocket {
  readonly name?: string;
  readonly typedConfig?: TlsContext;
}

/** Downstream or upstream. */
export interface TlsContext extends TypedConfig {
  readonly requireClientCertificate?: boolean;
  readonly sni?: string;
  readonly autoSniSanValidation?: boolean;
  readonly commonTlsContext?: {
    readonly tlsParams?: {
      readonly tlsMinimumProtocolVersion?: string | number;
      readonly ecdhCurves?: readonly string[];
      readonly signatureAlgorithms?: readonly string[];
    };
    readonly tlsCertificates?: readonly object[];
    readonly tlsCertificateSdsSecretConfigs?: readonly { readonly name?: string }[];
    readonly tlsCertificateProviderInstance?: object;
    readonly validationContext?: ValidationContext;
    readonly validationContextSdsSecretConfig?: { readonly name?: string };
    readonly combinedValidationContext?: {
      readonly defaultValidationContext?: ValidationContext;
      readonly validationContextSdsSecretConfig?: { readonly name?: string };
    };
  };
}

export interface ValidationContext {
  readonly trustedCa?: { readonly filename?: string; readonly inlineBytes?: string; readonly inlineString?: string };
  readonly caCertificateProviderInstance?: object;
  readonly matchSubjectAltNames?: readonly object[];
  readonly matchTypedSubjectAltNames?: readonly { readonly sanType?: string | number; readonly matcher?: object }[];
}

export interface Metadata {
  readonly filterMetadata?: Readonly<Record<string, Readonly<Record<string, unknown>>>>;
}

export interface LoadAssignment {
  readonly endpoints?: readonly { readonly lbEndpoints?: readonly LbEndpoint[]; readonly metadata?: Metadata }[];
}

export interface LbEndpoint {
  readonly endpoint?: {
    readonly address?: { readonly socketAddress?: { readonly address?: string; readonly portValue?: number } };
  };
  readonly metadata?: Metadata;
}

export interface Cluster {
  readonly clusterType?: { readonly name?: string };
  readonly edsClusterConfig?: {
    readonly edsConfig?: { readonly ads?: object; readonly self?: object };
    readonly serviceName?: string;
  };
  readonly loadAssignment?: LoadAssignment;
  readonly transportSocket?: TransportSocket;
  readonly transportSocketMatches?: readonly {
    readonly match?: object;
    readonly transportSocket?: TransportSocket;
  }[];
}
