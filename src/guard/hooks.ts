import { MeshwardError } from '../errors.js';
import type { NamedValues, Request } from '../rules/request.js';
import { isThenable } from './callbacks.js';
import { containListeners } from './hook-signal.js';

/** What a hook gets beside the request. */
export interface HookContext {
  /** Aborts when the hook's time is up. */
  readonly signal: AbortSignal;
  /**
   * The request's whole body, which the handler can still read. Rejects when it is longer than `maxBytes`.
   * For gRPC these are the framed messages, so it suits only calls that send one.
   */
  readBody(maxBytes: number): Promise<Buffer>;
}

/** Decides the calls that a CUSTOM policy hands to it. Anything but `true` in time refuses the call. */
export type CustomProvider = (request: Request, context: HookContext) => boolean | PromiseLike<boolean>;

/** What a {@link CredentialFactory} found in a call. */
export interface Credentials {
  /** Policies test these as `request.attributes[name]`. */
  readonly attributes?: NamedValues | undefined;
  /** A JWT from a place that RequestAuthentication cannot name. It is verified like any other. */
  readonly token?: string | undefined;
}

/** Adds what only the application knows to each call, before it is judged. A failure refuses the call. */
export interface CredentialFactory {
  credentialsOf(request: Request, context: HookContext): Credentials | undefined | PromiseLike<Credentials | undefined>;
}

/** Throws for an answer that cannot be read: an attribute that went missing would get a call past a DENY rule. */
export function readCredentials(found: unknown): Credentials {
  if (found === undefined) return {};
  if (!isPlainObject(found)) throw new TypeError('its answer is not a plain object');
  const { attributes, token, ...others } = found as Credentials;
  const [unknown] = Object.keys(others);
  if (unknown !== undefined) throw new TypeError(`its answer may have attributes and token, and not ${unknown}`);
  if (token !== undefined && typeof token !== 'string') throw new TypeError('its token is not a string');
  if (attributes !== undefined && !(isPlainObject(attributes) && Object.values(attributes).every(isAttribute))) {
    throw new TypeError('its attributes are not a plain object of strings and lists of strings');
  }
  return { attributes: attributes && copyOf(attributes), token };
}

/** The factory may use its object again for the next call, while this one waits. */
function copyOf(attributes: NamedValues): NamedValues {
  const copied = Object.entries(attributes).map(([name, value]) => [name, Array.isArray(value) ? [...value] : value]);
  return Object.fromEntries(copied);
}

function isAttribute(value: unknown): boolean {
  return value === undefined || [value].flat().every((one) => typeof one === 'string');
}

/** A Map, a promise or an instance with getters would pass for an empty object. One of another realm is plain too. */
export function isPlainObject(value: unknown): value is object {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === null || (Object.getPrototypeOf(prototype) === null && Object.keys(prototype).length === 0);
}

export interface HookRun<Result> {
  readonly timeoutMs: number;
  readBody(maxBytes: number): Promise<Buffer>;
  run(context: HookContext): Result | PromiseLike<Result>;
  /** Exactly one of these two is called. */
  done(result: Result): void;
  failed(thrown: unknown): void;
  abortListenerFailed(thrown: unknown): void;
}

/** Runs a user's hook. Gives a promise, which never rejects, only when there is something to wait for. */
export function runHook<Result>({
  timeoutMs,
  readBody,
  run,
  done,
  failed,
  abortListenerFailed,
}: HookRun<Result>): Promise<void> | undefined {
  const controller = new AbortController();
  let signal: AbortSignal | undefined;
  let result: Result | PromiseLike<Result>;
  try {
    result = run({
      get signal() {
        signal ??= containListeners(controller.signal, abortListenerFailed);
        return signal;
      },
      readBody(maxBytes) {
        const body = readBody(maxBytes);
        // The caller decides when this rejects, and the hook may not be awaiting it yet.
        body.catch(() => {});
        return body;
      },
    });
    if (!isThenable(result)) return void done(result);
  } catch (thrown) {
    return void failed(thrown);
  }
  let timer: NodeJS.Timeout;
  const timeout = new Promise<never>((_, reject) => {
    timer = setTimeout(() => {
      const error = new MeshwardError('ERR_SOURCE_UNAVAILABLE', `no answer within ${timeoutMs} ms`);
      reject(error);
      controller.abort(error);
    }, timeoutMs).unref();
  });
  return Promise.race([result, timeout])
    .then((value) => done(value as Result))
    .catch(failed)
    .finally(() => clearTimeout(timer));
}
