interface ExpressApp {
  readonly lazyrouter?: unknown;
  readonly _router?: Router;
  readonly router?: Router;
}

interface Router {
  readonly caseSensitive: boolean;
  readonly strict: boolean;
  readonly stack: readonly Layer[];
}

interface Layer {
  readonly name?: string;
  readonly handle?: Partial<Router>;
  readonly route?: { readonly path: unknown };
  /** Whether it is mounted at the root, in Express 5 and in Express 4. */
  readonly slash?: boolean;
  readonly regexp?: { readonly fast_slash?: boolean };
}

const FOLDING_ROUTER =
  'Express routes /ADMIN and /admin/ to /admin, where a DENY or notPaths rule for /admin does not match them. ' +
  "Call app.enable('case sensitive routing') and app.enable('strict routing') before adding routes, " +
  'and make routers with { caseSensitive: true, strict: true }';
const HIDDEN_ROUTER =
  'An app that is mounted in this Express app cannot be inspected, and may route /ADMIN and /admin/ to /admin, ' +
  'where a DENY or notPaths rule for /admin does not match them. Mount it through a strict, case-sensitive Router';
const MOUNTED_ROOT =
  "Express routes both /admin and /admin/ to the route '/' of a router that is mounted at /admin, even a strict one. " +
  'Name both in DENY and notPaths rules, or add the route to the parent under its whole path';

/** What to tell the operator, if this is an Express app that routes paths which a policy tells apart as one. */
export function foldedRoutesWarning(app: unknown): string | undefined {
  return warningFor(routerOf(app) ?? {}, false);
}

function routerOf(app: unknown): Partial<Router> | undefined {
  const express = app as ExpressApp | undefined;
  // Express 4 has `lazyrouter`, and throws when asked for `router`.
  return express?.lazyrouter ? express._router : express?.router;
}

/** Asks the routers and not the app's settings, which do nothing once the first route is added. */
function warningFor({ stack, caseSensitive, strict }: Partial<Router>, mounted: boolean): string | undefined {
  if (!Array.isArray(stack)) return undefined;
  if (!caseSensitive || !strict) return FOLDING_ROUTER;
  const warnings = stack.map(({ name, handle = {}, route, slash, regexp }: Layer) => {
    if (name === 'mounted_app') return HIDDEN_ROUTER;
    if (route) return mounted && [route.path].flat().includes('/') ? MOUNTED_ROOT : undefined;
    return warningFor(routerOf(handle) ?? handle, mounted || !(slash ?? regexp?.fast_slash));
  });
  return [FOLDING_ROUTER, HIDDEN_ROUTER, MOUNTED_ROOT].find((warning) => warnings.includes(warning));
}
