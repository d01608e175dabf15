import type { Diagnostic } from '../errors.js';
import type { Decision } from '../rules/decision.js';
import type { Endpoint, Request } from '../rules/request.js';

/** The verdict on one call. */
export interface CallEvent {
  readonly allowed: boolean;
  /** What the policies said, with the rule. Absent when the call was refused before they had all spoken. */
  readonly decision: Decision | undefined;
  /** The decision's reason, or why there is none. */
  readonly reason: Decision['reason'] | 'invalid-token' | 'credentials-failed' | 'unavailable';
  /** Envoy's message for a token that was refused. */
  readonly tokenError: string | undefined;
  /** The HTTP status of a refusal, before `shapeRefusal`. */
  readonly status: number | undefined;
  /** Whether this ends a stream that was allowed earlier. */
  readonly recheck: boolean;
  /** Without headers and query, which may hold tokens. The text in it is the caller's. */
  readonly request: Request;
  /** Set when the call was refused for what a router could take it for: the parts that differ in that reading. */
  readonly readAs?: Pick<Request, 'method' | 'host' | 'path' | 'headers'> | undefined;
}

/** A connection that was closed for what it is, or for what it failed to send. */
export interface RefusedConnection {
  readonly peer: Endpoint;
  readonly local: Endpoint;
  readonly reason: string;
}

/** What a `Ward` emits. A listener that throws is reported as a `fault`, and changes no verdict. */
export interface WardEvents {
  /** Every call. */
  decision: [event: CallEvent];
  /** A call that an AUDIT rule matched. */
  audit: [event: CallEvent];
  /** A call that reached a dry-run policy. */
  dryRun: [event: CallEvent];
  connectionRefused: [event: RefusedConnection];
  /** A new policy is in force. */
  policy: [event: { readonly revision: number }];
  /** A new certificate is in force, or the last was withdrawn. */
  identity: [event: { readonly spiffeId: string; readonly notAfter: Date } | undefined];
  /** Something to know of in config that was accepted. Without a listener it is a process warning. */
  warning: [warning: Diagnostic];
  /** A source, an update or a hook failed. Without a listener it is a process warning. */
  fault: [error: Error];
}
