import { quote } from '../../policy/nearest.js';
import type { Warn } from '../../policy/problems.js';
import type { PathSteps } from '../../rules/tree.js';
import { preparationOf } from './connection-manager.js';
import { digest } from './digest.js';
import { securityFilters } from './filter-types.js';
import { type ChainFilters, type LoweredChain, lowerChain } from './lower-chain.js';
import type { ConnectionManager, Filter, RouteConfiguration } from './messages.js';
import { refuse, within } from './refuse.js';
import { editsHeaders, ONE_ROUTE, routeTableOf } from './routes.js';

export interface ProgramContext {
  readonly ignoredFilters: readonly string[];
  /** The names of the application's CUSTOM providers. */
  readonly providers: readonly string[];
  /** The server never says what becomes of `x-forwarded-client-cert`, so its silence does not mean `SANITIZE`. */
  readonly omitsClientCertMode: boolean;
  readonly warn: Warn;
  /** The keys of the programs that need no compiling. */
  readonly compiled: ReadonlySet<string>;
  /** For a connection manager that says nothing of path normalisation. */
  readonly pathSteps?: PathSteps | undefined;
  /** A route configuration from RDS, if it has come. */
  routes(name: string): RouteConfiguration | undefined;
}

/** The distinct programs of one listener. Its chains mostly differ only in what they match. */
export class ProgramTable {
  /** `key` is equal for equal filters. `lowered` is absent for a program that is already compiled. */
  readonly entries: { readonly key: string; readonly lowered: LoweredChain | undefined }[] = [];
  /** The route configurations that the chains take from RDS. */
  readonly routeNames = new Set<string>();
  readonly #places = new Map<string, number>();
  readonly #configDigests = new Map<object, string>();

  constructor(readonly context: ProgramContext) {}

  /** Gives the place of the program for these filters. */
  add(network: readonly Filter[], manager: ConnectionManager | undefined): number {
    const filters: ChainFilters = { network, http: manager && this.#http(manager) };
    const key = this.#keyOf(filters);
    let place = this.#places.get(key);
    if (place === undefined) {
      const lowered = this.context.compiled.has(key) ? undefined : lowerChain(filters, this.context);
      place = this.entries.push({ key, lowered }) - 1;
      this.#places.set(key, place);
    }
    return place;
  }

  #http(manager: ConnectionManager): ChainFilters['http'] {
    const filters = securityFilters(manager.httpFilters ?? [], 'http', this.context);
    // Until its routes come, a chain is checked without them.
    const config = (manager.rds ? this.#discovered(manager.rds) : manager.routeConfig) ?? ONE_ROUTE;
    if (editsHeaders(config)) {
      this.context.warn({ message: 'a route adds or removes request headers, and that is not applied' });
    }
    return {
      filters,
      routes: within('routes', () => routeTableOf(config, filters)),
      preparation: preparationOf(manager, config, this.context.pathSteps),
    };
  }

  #discovered({ routeConfigName: name = '', configSource }: NonNullable<ConnectionManager['rds']>) {
    if (!name) refuse('has no routeConfigName', 'rds');
    if (!configSource?.ads && !configSource?.self) refuse(`the routes ${quote(name)} must come over ADS`, 'rds');
    this.routeNames.add(name);
    return this.context.routes(name);
  }

  /** Equal configs are one object, so each is written out once however many chains hold it. */
  #keyOf(filters: ChainFilters): string {
    const shorten = (_name: string, value: unknown): unknown => {
      if (typeof value !== 'object' || !value || !('@type' in value)) return value;
      const known = this.#configDigests.get(value) ?? digest([JSON.stringify(value)]);
      this.#configDigests.set(value, known);
      return known;
    };
    return digest([JSON.stringify(filters, shorten)]);
  }
}
