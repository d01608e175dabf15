import type { Decision } from '../rules/decision.js';
import type { Claims, NamedValues } from '../rules/request.js';
import type { SpiffeId } from '../spiffe/spiffe-id.js';

/** Who made a call, as the guard verified it. */
export interface Caller<Payload = Claims> {
  /** The peer's SPIFFE ID. Absent on plaintext. */
  readonly principal: string | undefined;
  /** The same, parsed. */
  readonly spiffeId: SpiffeId | undefined;
  /** The peer's end of the connection. */
  readonly ip: string | undefined;
  readonly port: number | undefined;
  /** The original client's address: what a trusted proxy forwarded, or else the peer's. */
  readonly remoteIp: string | undefined;
  /** The verified token's payload. Absent without a token. */
  readonly claims: Payload | undefined;
  /** What the `CredentialFactory` found. */
  readonly attributes: NamedValues | undefined;
  /** Why the call was allowed. */
  readonly decision: Decision;
}
