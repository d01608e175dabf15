import { encodeBytecode } from '../../bytecode/encode.js';
import { quote } from '../../policy/nearest.js';
import { onceEach } from '../../policy/problems.js';
import type { PathSteps } from '../../rules/tree.js';
import { MessageDecoder, resourceName } from '../../xds/proto-json.js';
import type { Job } from '../job.js';
import type { Chain, Program } from '../snapshot.js';
import { chainsOf } from './listener.js';
import { LISTENER, type Listener, ROUTE_CONFIGURATION, type RouteConfiguration } from './messages.js';
import { type Origin, originOf } from './origin.js';
import { ProgramTable } from './programs.js';
import { within } from './refuse.js';

export interface ListenerInput {
  readonly listener: Uint8Array;
  /** The route configurations in hand, by name. */
  readonly routes: ReadonlyMap<string, Uint8Array>;
  /** The keys of the programs in hand. */
  readonly compiled: ReadonlySet<string>;
  readonly ignoredFilters: readonly string[];
  readonly providers: readonly string[];
  readonly proxyless: boolean;
  /** For a connection manager that says nothing of path normalisation. */
  readonly pathSteps?: PathSteps | undefined;
}

export interface ListenerOutput {
  readonly origin: Origin;
  readonly routeNames: readonly string[];
  /** Absent while a route configuration is missing. */
  readonly chains: readonly Chain[] | undefined;
  /** `program` is absent for one that is in hand. */
  readonly programs: readonly { readonly key: string; readonly program: Program | undefined }[];
}

/** Decodes one listener, and compiles those of its programs that are new. */
export const job: Job<ListenerInput, ListenerOutput> = {
  file: __filename,
  run({ listener: bytes, routes, proxyless, ...context }, warn) {
    const decoder = new MessageDecoder();
    const place = `listener ${quote(resourceName(bytes))}`;
    const listener: Listener = within(place, () => decoder.decode(LISTENER, bytes));
    const origin = originOf(listener);
    const decoded = new Map<string, RouteConfiguration>();
    const table = new ProgramTable({
      ...context,
      omitsClientCertMode: proxyless || origin.server === 'meshward',
      warn: onceEach(warn),
      routes(name) {
        const bytes = routes.get(name);
        if (bytes && !decoded.has(name)) {
          decoded.set(
            name,
            within(`routes ${quote(name)}`, () => decoder.decode(ROUTE_CONFIGURATION, bytes)),
          );
        }
        return decoded.get(name);
      },
    });
    const chains = within(place, () => chainsOf(listener, table));
    const routeNames = [...table.routeNames];
    if (!routeNames.every((name) => routes.has(name))) return { origin, routeNames, chains: undefined, programs: [] };
    const programs = table.entries.map(({ key, lowered }) => ({
      key,
      program: lowered && { bytecode: encodeBytecode(lowered.ruleSet), jwt: lowered.jwt },
    }));
    return { origin, routeNames, chains, programs };
  },
};
