// @apachedubbo/dubbo-node routes by path, version and group joined with no separator. This finds the route of such a key.
import type { DubboService } from '../guard/dubbo-service.js';

/** An empty version or group is a header that was not sent. */
export interface DubboRoute {
  readonly path: string;
  readonly version: string;
  readonly group: string;
}

/** By key. */
export type DubboRoutes = ReadonlyMap<string, DubboRoute>;

export const METHOD_AT_END = /\/[A-Za-z_]\w*$/;

/** The route of a declared service that has this key. The longest version and group win. */
export function declaredRoute(key: string, services: readonly DubboService[]): DubboRoute | undefined {
  let found: DubboRoute | undefined;
  for (const { name, version = '', group = '' } of services) {
    if (!key.endsWith(version + group)) continue;
    const path = key.slice(0, key.length - version.length - group.length);
    const methodAt = path.search(METHOD_AT_END);
    if (methodAt < 0 || !path.endsWith(`/${name}`, methodAt)) continue;
    if (!found || path.length < found.path.length) found = { path, version, group };
  }
  return found;
}

/** The routes of a listener that `dubboNodeAdapter` made, as of 3.0.0-alpha. Any other listener has none. */
export function routesOfAdapter(listener: (...args: never[]) => unknown): DubboRoutes | undefined {
  if (listener.name !== 'nodeRequestHandler' || !String(listener).includes('tri-service-group')) return undefined;
  const routes = new Map<string, DubboRoute>();
  for (const [key, handler] of firstMapReadBy(listener) ?? []) {
    const { serviceVersion: version, serviceGroup: group } = Object(handler);
    if (typeof key !== 'string' || typeof version !== 'string' || typeof group !== 'string') return undefined;
    routes.set(key, { path: key.slice(0, key.length - version.length - group.length), version, group });
  }
  return routes;
}

/**
 * The adapter keeps its table in a closure, and looking a request up in it is the first thing that it does. So it is
 * called with `Map.prototype.get` replaced, and stopped there. No other code runs before the method is restored.
 */
function firstMapReadBy(listener: (...args: never[]) => unknown): Map<unknown, unknown> | undefined {
  const { get } = Map.prototype;
  let table: Map<unknown, unknown> | undefined;
  function intercept(this: Map<unknown, unknown>): never {
    table = this;
    throw new Error('the table was found');
  }
  // This fails under --frozen-intrinsics.
  if (!Reflect.set(Map.prototype, 'get', intercept)) return undefined;
  try {
    Reflect.apply(listener, undefined, [{ url: '', headers: {} }]);
  } catch {
    // `intercept` threw, or the adapter is of another version and `table` is unset.
  } finally {
    Map.prototype.get = get;
  }
  return table;
}
