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
  readonly xffNumTrustedHops?: number;
  readonly originalIpDetectionExtensions?: readonly object[];
  readonly stripMatchingHostPort?: boolean;
  readonly stripAnyHostPort?: boolean;
  readonly stripTrailingHostDot?: boolean;
  readonly commonHttpProtocolOptions?: { readonly headersWithUnderscoresAction?: string | number };
}

/** Anything that can override a filter's config. */
export interface Overriding {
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
  readonly route?: { readonly weightedClusters?: { readonly clusters?: readonly Overriding[] } };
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
  readonly commonTlsContext?: {
    readonly tlsParams?: { readonly tlsMinimumProtocolVersion?: string | number };
    readonly validationContext?: ValidationContext;
    readonly validationContextSdsSecretConfig?: { readonly name?: string };
    readonly combinedValidationContext?: {
      readonly defaultValidationContext?: ValidationContext;
      readonly validationContextSdsSecretConfig?: { readonly name?: string };
    };
  };
}

export interface ValidationContext {
  readonly matchSubjectAltNames?: readonly object[];
  readonly matchTypedSubjectAltNames?: readonly { readonly sanType?: string | number; readonly matcher?: object }[];
}

export interface Cluster {
  readonly transportSocket?: TransportSocket;
  readonly transportSocketMatches?: readonly {
    readonly match?: object;
    readonly transportSocket?: TransportSocket;
  }[];
}
