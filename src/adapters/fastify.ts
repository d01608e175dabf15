import { subscribe, unsubscribe } from 'node:diagnostics_channel';

const INITIALIZATION = 'fastify.initialization';

/** Each of these makes the router fold paths when it has this value. */
const FOLDING = {
  caseSensitive: false,
  ignoreTrailingSlash: true,
  ignoreDuplicateSlashes: true,
  useSemicolonDelimiter: true,
};

type RouterOptions = Readonly<Record<string, unknown>>;

interface FastifyApp {
  readonly server: unknown;
  readonly initialConfig: RouterOptions & { readonly routerOptions?: RouterOptions };
}

/**
 * Calls back if this new server is being made for Fastify, which announces itself in the same turn.
 * `warning` is set when its router takes paths that a policy tells apart as one.
 */
export function whenFastifyAdopts(server: object, adopted: (warning: string | undefined) => void): void {
  const listener = (message: unknown): void => {
    const { fastify } = message as { fastify: FastifyApp };
    if (fastify.server === server) adopted(foldingWarning(fastify));
  };
  subscribe(INITIALIZATION, listener);
  process.nextTick(unsubscribe, INITIALIZATION, listener);
}

/**
 * The path that Fastify routes: `/%61dmin` is `/admin` to it, and must be so to a DENY rule.
 * A stray `%` could join the result into a new escape. Such a path stays as it is, and Fastify refuses it.
 */
export function asFastifyRoutes(target: string): string {
  if (!target.includes('%')) return target;
  return target.replace(/^[^?#]*/, (path) =>
    /%(?![\da-f]{2})/i.test(path) ? path : path.replace(/%([2-7].)/g, decodeIfPlain),
  );
}

function decodeIfPlain(escaped: string, hex: string): string {
  const character = String.fromCharCode(Number.parseInt(hex, 16));
  return /[\w.~!'()*-]/.test(character) ? character : escaped;
}

function foldingWarning({ initialConfig }: FastifyApp): string | undefined {
  const folding = Object.entries(FOLDING)
    .filter(([name, value]) => initialConfig[name] === value || initialConfig.routerOptions?.[name] === value)
    .map(([name, value]) => `${name}: ${value}`);
  if (folding.length === 0) return undefined;
  return `With ${folding.join(', ')}, Fastify routes to /admin paths that a DENY or notPaths rule for /admin does not match`;
}
