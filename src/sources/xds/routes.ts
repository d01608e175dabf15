import { quote } from '../../policy/nearest.js';
import { typeNameOf } from '../../xds/protos.js';
import { BLACK_HOLE } from './filter-types.js';
import type { Filter, Overriding, Route, RouteConfiguration, TypedConfig } from './messages.js';
import { refuse, refuseFields } from './refuse.js';

const FILTER_CONFIG = 'envoy.config.route.v3.FilterConfig';

/** How a filter runs on a route: with another config, not at all, or (`undefined`) with its own. */
export type Override = TypedConfig | 'disabled' | undefined;

/** What a route means for security. */
export interface RouteEffect {
  /** False where Envoy would answer by itself, so that the application never sees the call. */
  readonly forwards: boolean;
  /** One for each of the filters. */
  readonly overrides: readonly Override[];
}

/** A route configuration without all that concerns only proxying. Plain data. */
export type RouteTable = readonly {
  readonly domains: readonly string[];
  readonly routes: readonly (RouteEffect & { readonly match: object })[];
}[];

/** For a connection manager that names no routes. */
export const ONE_ROUTE: RouteConfiguration = {
  virtualHosts: [{ domains: ['*'], routes: [{ match: { prefix: '' }, nonForwardingAction: {} }] }],
};

export function routeTableOf(config: RouteConfiguration, filters: readonly Filter[]): RouteTable {
  const { virtualHosts = [] } = config;
  refuseFields(config, ['vhds', 'routeSpecifiers']);
  if (virtualHosts.some(({ domains }) => domains?.join() !== '*')) {
    refuseFields(config, ['ignorePortInHostMatching', 'vhostHeader']);
  }
  return virtualHosts.map((host) => {
    refuseFields(host, ['matcher', 'routeSpecifiers', 'requireTls']);
    const routes = (host.routes ?? []).map((route) => {
      refuseFields(route, ['routeSpecifiers']);
      if (!matchesAll(route.match ?? {})) refuseFields(config, ['ignorePathParametersInPathMatching']);
      return {
        match: route.match ?? refuse('a route has no match'),
        forwards: Boolean(route.route ?? route.nonForwardingAction) && route.route?.cluster !== BLACK_HOLE,
        overrides: filters.map((filter) => overrideOf(filter, route, [route, host, config])),
      };
    });
    return { domains: host.domains ?? refuse('a virtual host has no domains'), routes };
  });
}

/** An application may rely on such an edit to keep a caller from forging a header. */
export function editsHeaders(config: RouteConfiguration): boolean {
  const levels = [config, ...(config.virtualHosts ?? []).flatMap((host) => [host, ...(host.routes ?? [])])];
  return levels.some((level) => level.requestHeadersToAdd ?? level.requestHeadersToRemove);
}

/** `levels` go from the most specific, which alone says whether the filter is on. */
function overrideOf({ name = '', disabled }: Filter, route: Route, levels: readonly Overriding[]): Override {
  const entriesIn = (holders: readonly Overriding[]) =>
    holders.flatMap(({ typedPerFilterConfig: configs = {} }) =>
      Object.hasOwn(configs, name) && configs[name] ? [unwrap(configs[name])] : [],
    );
  if (entriesIn(route.route?.weightedClusters?.clusters ?? []).length > 0) {
    refuse(`an override of ${quote(name)} for a weighted cluster would apply by chance`);
  }
  const entries = entriesIn(levels);
  if (entries[0] ? entries[0].disabled : disabled) return 'disabled';
  return entries.find((entry) => entry.config && !entry.disabled)?.config;
}

function unwrap(entry: TypedConfig): { readonly config?: TypedConfig; readonly disabled?: boolean } {
  if (typeNameOf(entry['@type']) !== FILTER_CONFIG) return { config: entry };
  const { config, disabled } = entry as { config?: TypedConfig; disabled?: boolean };
  // An empty config only turns the filter on.
  return { config: config?.['@type'] ? config : undefined, disabled };
}

/** Every path starts with a slash. */
export function matchesAll({ prefix, ...rest }: { readonly prefix?: string }): boolean {
  return (prefix === '' || prefix === '/') && Object.keys(rest).every((field) => field === 'caseSensitive');
}
