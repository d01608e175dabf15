import { validateHeaderName, validateHeaderValue } from 'node:http';
import { MeshwardError } from '../errors.js';
import type { CallEvent } from './events.js';
import { isThenable } from './hooks.js';

/** What a refused caller is told. */
export interface Refusal {
  /** From 300 to 599. */
  readonly httpStatus: number;
  /** From 1 to 16, for a caller that speaks gRPC. */
  readonly grpcStatus: number;
  /** The body, or the gRPC status message. */
  readonly message: string;
  readonly headers: Readonly<Record<string, string>>;
}

/** Changes what a refused caller is told. It cannot admit the call, and must not be async. */
export type RefusalShaper = (refusal: Refusal, call: CallEvent) => Partial<Refusal> | undefined;

export const ACCESS_DENIED = fixed(403, 7, 'RBAC: access denied');
export const BAD_REQUEST = fixed(400, 13, '');
export const UNAVAILABLE = fixed(503, 14, 'this connection serves no more calls');

/** These frame the response or carry its status, so they are not the hook's to set. */
const RESERVED_HEADER =
  /^(?:grpc-(?:status|message)|content-length|transfer-encoding|connection|keep-alive|proxy-connection|upgrade|te|http2-settings)$/;

/** Throws when the hook does, or when its answer could pass for success or could not be sent. */
export function shapeRefusal(shaper: RefusalShaper, refusal: Refusal, call: CallEvent): Refusal {
  const changes = shaper(refusal, call) ?? {};
  if (isThenable(changes)) {
    changes.then(undefined, () => {});
    throw invalid('it must not be async');
  }
  const { httpStatus = refusal.httpStatus, grpcStatus = refusal.grpcStatus, message = refusal.message } = changes;
  if (!isWithin(httpStatus, 300, 599)) throw invalid('httpStatus must be from 300 to 599');
  if (!isWithin(grpcStatus, 1, 16)) throw invalid('grpcStatus must be from 1 to 16');
  if (typeof message !== 'string') throw invalid('message must be a string');
  const headers = { ...refusal.headers };
  for (const [name, value] of Object.entries(changes.headers ?? {})) {
    validateHeaderName(name);
    validateHeaderValue(name, value);
    if (RESERVED_HEADER.test(name.toLowerCase())) throw invalid(`it cannot set the header ${name}`);
    headers[name.toLowerCase()] = String(value);
  }
  return { httpStatus, grpcStatus, message, headers };
}

function fixed(httpStatus: number, grpcStatus: number, message: string): Refusal {
  return Object.freeze({ httpStatus, grpcStatus, message, headers: Object.freeze({}) });
}

function isWithin(value: number, least: number, most: number): boolean {
  return Number.isInteger(value) && value >= least && value <= most;
}

function invalid(problem: string): MeshwardError {
  return new MeshwardError('ERR_OPTION_INVALID', problem);
}
