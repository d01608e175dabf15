import type { EventEmitter } from 'node:events';
import { printable } from '../errors.js';
import type { Guard } from '../guard/guard.js';
import { editedValue } from '../guard/headers.js';
import type { Message } from '../guard/message.js';
import { combine, NO_READINGS, type Reading, type RoutedCall, type Routing } from '../guard/readings.js';
import {
  GROUP_HEADER,
  guessedReadings,
  keyOf,
  MAX_GUESSED_KEY_LENGTH,
  routeReadings,
  VERSION_HEADER,
} from './dubbo-readings.js';
import { type DubboRoute, declaredRoute, routesOfAdapter } from './dubbo-routes.js';
import { hostReadings } from './host-readings.js';
import { hasDotSegment, isPlainPath, pathReadings, splitTarget, withoutWhitespace } from './path-readings.js';

type Listener = (...args: never[]) => unknown;

/** Express, Fastify, Koa and Hono all answer HEAD by running the route for GET. */
const HEAD_AS_GET: readonly Reading[] = [{ variant: { method: 'GET' }, control: { method: '%' } }];
const VERSION_IN_PATH = /\d\.\d/;
/** The source of Hono's listener, or of one that parses the URL itself. */
const USES_URL_PARSER = /\(incoming, outgoing\)|\bURL\b/;
const LONGEST_QUOTE = 64;
/** These bound the matcher's work for one call. */
const MAX_READINGS = 256;
const MAX_READ_BYTES = 262_144;

const DOT_SEGMENTS_WARNING =
  'A path with a dot segment was judged as sent, as paths are not normalised. A router that reads it with new URL() ' +
  'takes /a/../admin for /admin, where a rule for /admin does not match it. Use a path normalisation other than NONE';

/** How the routers that may be behind one HTTP server read its calls. */
export class HttpRouting implements Routing {
  readonly #guard: Guard;
  readonly #dubboRoutes = new Map<string, DubboRoute>();
  #usesUrlParser = false;
  #warnedOfDots = false;
  #warnedOfDubbo = false;
  /** Most calls name the same host as the one before. */
  #lastHost = { host: '', readings: NO_READINGS };

  constructor(guard: Guard, server: EventEmitter) {
    this.#guard = guard;
    for (const listener of server.listeners('request')) this.#inspect(listener as Listener);
    server.on('newListener', (event, listener) => event === 'request' && this.#inspect(listener));
  }

  readingsOf(call: RoutedCall, message: Message): readonly Reading[] | undefined {
    const { method, host, path } = call;
    const ofDubbo = this.#dubboReadings(call, message);
    const ofPath = isPlainPath(path) ? NO_READINGS : pathReadings(path, this.#resolvesDots(path));
    if (!ofDubbo || !ofPath) return undefined;
    if (host !== this.#lastHost.host) this.#lastHost = { host, readings: hostReadings(host) };
    const ofTarget = ofDubbo.length > 0 ? [...ofDubbo, ...ofPath] : ofPath;
    const readings = combine(combine(ofTarget, this.#lastHost.readings), method === 'HEAD' ? HEAD_AS_GET : NO_READINGS);
    return readings.length > MAX_READINGS || readings.length * path.length > MAX_READ_BYTES ? undefined : readings;
  }

  targetOf(path: string): string {
    return withoutWhitespace(path);
  }

  #inspect(listener: Listener): void {
    for (const [key, route] of routesOfAdapter(listener) ?? []) this.#dubboRoutes.set(key, route);
    this.#usesUrlParser ||= USES_URL_PARSER.test(Function.prototype.toString.call(listener));
  }

  /** Passing dot segments on is what NONE is chosen for, so they are resolved only where the router is seen to do so. */
  #resolvesDots(path: string): boolean {
    if (!hasDotSegment(path)) return false;
    if (this.#usesUrlParser || isGlobalRequestSubclassed()) return true;
    if (!this.#warnedOfDots) this.#guard.reporter.warn({ message: DOT_SEGMENTS_WARNING });
    this.#warnedOfDots = true;
    return false;
  }

  #dubboReadings({ method, path: target, edits }: RoutedCall, { rawHeaders }: Message): readonly Reading[] | undefined {
    const version = editedValue(rawHeaders, edits, VERSION_HEADER) ?? '';
    const group = editedValue(rawHeaders, edits, GROUP_HEADER) ?? '';
    const services = this.#guard.settings.dubboServices;
    const hasHeaders = version !== '' || group !== '';
    // A Triple call is a POST, or has its message in the query.
    const mayHoldVersion = (method === 'POST' || target.includes('?')) && VERSION_IN_PATH.test(target);
    if (!hasHeaders && !mayHoldVersion && services.length === 0 && this.#dubboRoutes.size === 0) return NO_READINGS;

    const [path, query] = splitTarget(target);
    const sent = { path, version, group };
    const key = keyOf(sent);
    const route = this.#dubboRoutes.get(key) ?? declaredRoute(key, services);
    if (route) return routeReadings(sent, route, query);
    if (key.length > MAX_GUESSED_KEY_LENGTH) return hasHeaders ? undefined : NO_READINGS;
    if (hasHeaders && !this.#warnedOfDubbo) {
      this.#warnedOfDubbo = true;
      this.#guard.reporter.warn({ message: undeclaredWarning(sent) });
    }
    return hasHeaders || mayHoldVersion ? guessedReadings(sent, query) : NO_READINGS;
  }
}

/** Hono's Node server does this, however its listener is wrapped. The descriptor is read so as not to load `fetch`. */
function isGlobalRequestSubclassed(): boolean {
  const request: unknown = Object.getOwnPropertyDescriptor(globalThis, 'Request')?.value;
  return typeof request === 'function' && Object.getPrototypeOf(request) !== Function.prototype;
}

function undeclaredWarning({ path, version, group }: DubboRoute): string {
  const quote = (text: string): string => printable(JSON.stringify(text.slice(0, LONGEST_QUOTE)));
  return (
    `A call to ${quote(path)} has ${VERSION_HEADER} ${quote(version)} and ${GROUP_HEADER} ${quote(group)}, ` +
    "which no Dubbo service is declared with. Dubbo's Node server joins the three to pick a method, which need not be " +
    'the one that rules saw. Declare each served version and group in the option dubboServices'
  );
}
