import { MeshwardError } from '../errors.js';
import type { GuardedCall } from '../guard/call.js';
import type { Caller } from '../guard/caller.js';
import type { Claims } from '../rules/request.js';

const ALLOWED_CALL = Symbol('allowed call');

interface Carrier {
  [ALLOWED_CALL]?: GuardedCall;
  /** gRPC's calls. The recorder is the one object that a call's interceptors and its handler all share. */
  getMetricsRecorder?(): Carrier;
  /** An HTTP/2 request. */
  readonly stream?: Carrier;
  /** Fastify's request. */
  readonly raw?: Carrier;
}

/**
 * Who made a call. Takes the gRPC call of a handler or an interceptor, or the request of Node, Express or Fastify.
 * `Payload` is the type that you expect of the claims; it is not checked. Throws for a call that no Ward allowed.
 */
export function callerOf<Payload = Claims>(call: object): Caller<Payload> {
  const allowed = allowedCallOf(call);
  if (allowed) return allowed.caller() as Caller<Payload>;
  throw new MeshwardError('ERR_REQUEST_INVALID', 'callerOf takes a gRPC call or an HTTP request that a Ward allowed');
}

/** @internal */
export function allowedCallOf(call: object | undefined): GuardedCall | undefined {
  const carrier = call as Carrier | undefined;
  if (!carrier) return undefined;
  return carrier[ALLOWED_CALL] ?? allowedCallOf(carrier.getMetricsRecorder?.() ?? carrier.stream ?? carrier.raw);
}

/** @internal */
export function markAllowed(carrier: object, call: GuardedCall): void {
  (carrier as Carrier)[ALLOWED_CALL] = call;
}
