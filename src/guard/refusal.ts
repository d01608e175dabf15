import { validateHeaderName, validateHeaderValue } from 'node:http';
import { MeshwardError } from '../errors.js';
import { isThenable } from './callbacks.js';
import type { CallEvent } from './events.js';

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

const FIELDS = ['httpStatus', 'grpcStatus', 'message', 'headers'];

/**
 * Throws when the hook does, or when its answer could pass for success or could not be sent. A part of the answer that
 * means nothing goes to `ignored`, and the rest applies.
 */
export function shapeRefusal(
  shaper: RefusalShaper,
  refusal: Refusal,
  call: CallEvent,
  ignored: (error: Error) => void,
): Refusal {
  const changes = shaper(refusal, call) || {};
  if (isThenable(changes)) {
    changes.then(undefined, () => {});
    throw invalid('it must not be async');
  }
  if (!hasFields(changes)) throw invalid(`its answer must be an object with some of ${FIELDS.join(', ')}`);
  const unknown = Object.keys(changes).find((name) => !FIELDS.includes(name));
  if (unknown !== undefined) ignored(invalid(`its answer has no field "${unknown}"; it takes ${FIELDS.join(', ')}`));
  const added = changes.headers ?? {};
  if (!hasFields(added)) ignored(invalid('headers must be a plain object of names and values'));
  const { httpStatus = refusal.httpStatus, grpcStatus = refusal.grpcStatus, message = refusal.message } = changes;
  if (!isWithin(httpStatus, 300, 599)) throw invalid('httpStatus must be from 300 to 599');
  if (!isWithin(grpcStatus, 1, 16)) throw invalid('grpcStatus must be from 1 to 16');
  if (typeof message !== 'string') throw invalid('message must be a string');
  const headers = { ...refusal.headers };
  for (const [name, value] of Object.entries(hasFields(added) ? added : {})) {
    validateHeaderName(name);
    validateHeaderValue(name, value);
    if (RESERVED_HEADER.test(name.toLowerCase())) throw invalid(`it cannot set the header ${name}`);
    headers[name.toLowerCase()] = String(value);
  }
  return { httpStatus, grpcStatus, message, headers };
}

/** False for a string, a list, a `Map`, `Headers` or a `Response`, whose content is not in fields. */
function hasFields(value: unknown): boolean {
  return Object.prototype.toString.call(value) === '[object Object]';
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
