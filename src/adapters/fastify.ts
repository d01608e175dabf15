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

/** Warns if this new server is for a Fastify app whose router folds paths. Fastify announces itself in the same turn. */
export function checkFastifyRouter(server: object, warn: (message: string) => void): void {
  const listener = (announcement: unknown): void => {
    const { fastify } = announcement as { fastify: FastifyApp };
    const message = fastify.server === server && foldingWarning(fastify);
    if (message) warn(message);
  };
  subscribe(INITIALIZATION, listener);
  process.nextTick(unsubscribe, INITIALIZATION, listener);
}

function foldingWarning({ initialConfig }: FastifyApp): string | undefined {
  const folding = Object.entries(FOLDING)
    .filter(([name, value]) => initialConfig[name] === value || initialConfig.routerOptions?.[name] === value)
    .map(([name, value]) => `${name}: ${value}`);
  if (folding.length === 0) return undefined;
  return `With ${folding.join(', ')}, Fastify routes to /admin paths that a DENY or notPaths rule for /admin does not match`;
}
