import { status } from '@grpc/grpc-js';
import { MeshwardError, messageOf } from '../errors.js';
import { GrpcCallError } from './grpc-calls.js';

/** What istio-agent asks for. */
export const AGENT_LIFETIME_SECONDS = 24 * 3600;
/** istiod waits 60 s for an external signer. */
const LONGEST_REPLY_MS = 80_000;

/** The terms of the next request to a CA. CAs that share Citadel's protocol differ, and show it only by failing. */
export class RequestTerms {
  /** 0 leaves it to the CA. */
  lifetimeSeconds: number;
  /** The ID that the last request named. */
  spiffeId: string | undefined;
  #refusals = 0;

  constructor(
    private readonly chosenLifetime: number | undefined,
    public replyTimeoutMs: number,
  ) {
    this.lifetimeSeconds = chosenLifetime ?? 0;
  }

  /** After each refusal, the next of them. */
  chooseId(candidates: readonly string[]): string | undefined {
    this.spiffeId = candidates[this.#refusals % candidates.length];
    return this.spiffeId;
  }

  succeeded(): void {
    this.#refusals = 0;
  }

  failed(error: unknown): void {
    const code = error instanceof GrpcCallError ? error.status : undefined;
    if (mayRefuseId(error)) this.#refusals++;
    if (code === status.DEADLINE_EXCEEDED) this.replyTimeoutMs = Math.min(2 * this.replyTimeoutMs, LONGEST_REPLY_MS);
    if (this.chosenLifetime !== undefined) return;
    // istio-csr takes a lifetime of 0 literally, and then fails on the expired certificate. istiod, which has a
    // default, words its own failures as a "CSR signing error".
    const isSigningFailure = code === status.INTERNAL && !messageOf(error).includes('CSR signing error');
    const isBadCertificate = error instanceof MeshwardError && error.code === 'ERR_SVID_INVALID';
    if (isSigningFailure || isBadCertificate) this.lifetimeSeconds = AGENT_LIFETIME_SECONDS;
    else if (code === status.INVALID_ARGUMENT) this.lifetimeSeconds = 0;
  }
}

/** How istio-csr and istiod's RA answer a CSR for another ID than the token's, among other things. */
export function mayRefuseId(error: unknown): boolean {
  const refusals: unknown[] = [status.UNAUTHENTICATED, status.INVALID_ARGUMENT, status.PERMISSION_DENIED];
  return error instanceof GrpcCallError && refusals.includes(error.status);
}
