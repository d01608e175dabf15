import { status } from '@grpc/grpc-js';
import { printable } from '../errors.js';
import type { Log } from './log.js';

/** Why a caller gets nothing, in words that it may read. */
export class Refusal extends Error {
  constructor(
    readonly code: status,
    message: string,
  ) {
    super(printable(message).replace(/\p{Surrogate}/gu, '?'));
  }
}

/** Logs why a call failed, and gives its status. A fault of ours is not the caller's to read. */
export function refuse(what: string, thrown: unknown, log: Log): Refusal {
  if (thrown instanceof Refusal) {
    log.warnOfCaller(`refused ${what}: ${thrown.message}`);
    return thrown;
  }
  log.error(`cannot give ${what}`, thrown);
  return new Refusal(status.INTERNAL, 'the control plane failed; its log says why');
}
