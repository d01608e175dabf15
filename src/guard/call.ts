import type { Part } from '../engine/loaded-program.js';
import type { Delegation, Outcome } from '../engine/outcome.js';
import type { JwtAuthenticator } from '../jwt/authenticator.js';
import { type Accepted, type Authentication, challenge, type Rejected } from '../jwt/outcome.js';
import type { Decision } from '../rules/decision.js';
import type { Call, Claims, NamedValues, Request } from '../rules/request.js';
import { readHeaders } from './call-headers.js';
import { CallHooks } from './call-hooks.js';
import { reportVerdict } from './call-report.js';
import type { Caller } from './caller.js';
import type { GuardedConnection, OpenCall, Standing } from './connection.js';
import type { CallEvent } from './events.js';
import { FORWARDED_FOR, forwardedAddress } from './forwarding.js';
import { editValues, type HeaderEdit, type HeaderValues, joinedValue } from './headers.js';
import type { Message } from './message.js';
import { addedBy, type RoutedCall, type Routing, type Variant, varied } from './readings.js';
import { ACCESS_DENIED, BAD_REQUEST, type Refusal, UNAVAILABLE } from './refusal.js';

/** A refusal, nothing for a call that is allowed, or something to wait for before judging from the start again. */
type Step = Refusal | undefined | Promise<void>;

/** Each wait is for a hook, a token or keys. Only a policy that changes during every one of them comes near this. */
const MAX_WAITS = 64;
const LOWER_CASE = /[a-z]/;
const NO_EDITS: readonly HeaderEdit[] = [];

/**
 * One call on its way through the guard. After each wait it is judged from the start, with the answers so far kept, so
 * its verdict comes from the one snapshot that is in force when the verdict is given.
 */
export class GuardedCall implements Call, OpenCall {
  // The engine reads these fields. Once the call is allowed, they are what the handler must see.
  readonly method: string | undefined;
  readonly host: string | undefined;
  path: string | undefined;
  headers: HeaderValues | undefined;
  claims: Claims | undefined;
  remoteIp: string | undefined;
  attributes: NamedValues | undefined;
  /** What turns the headers that were sent into those that were judged. */
  edits: readonly HeaderEdit[] = NO_EDITS;
  /** Made only for a policy that reads it, when the caller sent none. */
  requestId: string | undefined;
  /** Set when the call was refused for what a router could take it for. */
  readAs: Variant | undefined;

  readonly connection: GuardedConnection;
  readonly #message: Message;
  readonly #routing: Routing | undefined;
  /** The path as sent, less any token. The engine always gets this one: normalising twice could decode twice. */
  #target = '';
  #standing: Standing | undefined;
  #decision: Decision | undefined;
  #reason: CallEvent['reason'] = 'unavailable';
  #hooks: CallHooks | undefined;
  #foundToken: string | undefined;
  #token: { readonly by: JwtAuthenticator; readonly requirement?: number; readonly result: Authentication } | undefined;
  #end: ((refusal: Refusal) => void) | undefined;
  #waits = 0;
  #allowedAs: Caller | undefined;

  constructor(connection: GuardedConnection, message: Message, routing?: Routing) {
    this.connection = connection;
    this.#message = message;
    this.#routing = routing;
    this.method = message.method;
    this.host = message.host;
  }

  /** Calls back once, with no refusal if the call is allowed. Does so at once unless something must be waited for. */
  authorize(done: (refusal: Refusal | undefined) => void): void {
    let step: Step;
    try {
      step = this.#judge();
    } catch (thrown) {
      this.connection.guard.reporter.failure('judging a call', thrown);
      step = this.#refuse('unavailable', UNAVAILABLE);
    }
    if (!(step instanceof Promise)) done(this.#conclude(step));
    else if (++this.#waits > MAX_WAITS) done(this.#conclude(this.#refuse('unavailable', UNAVAILABLE)));
    else step.then(() => this.authorize(done));
  }

  /** With `recheckStreams`, has the call judged again until `life` closes, and calls `end` if it is then refused. */
  keepUnderReview(
    life: { once(event: 'close', listener: () => void): unknown },
    end: (refusal: Refusal) => void,
  ): void {
    const { guard, openCalls } = this.connection;
    if (!guard.settings.recheckStreams) return;
    this.#end = end;
    this.#waits = 0;
    openCalls.add(this);
    life.once('close', () => openCalls.delete(this));
  }

  review(): void {
    const { connection } = this;
    const token = this.#token?.result;
    const lapsed = Date.now() >= connection.notAfter || (token?.ok === true && !token.stillValid());
    if (this.#waits > 0 || (!lapsed && connection.standing()?.program === this.#standing?.program)) return;
    // The handler must not see the call half judged.
    this.#allowedAs ??= this.caller();
    this.#hooks?.forgetApprovals();
    this.authorize((refusal) => {
      this.#waits = 0;
      if (refusal && connection.openCalls.delete(this)) this.#end?.(refusal);
    });
  }

  /** Only for a call that was allowed. */
  caller(): Caller {
    if (this.#allowedAs) return this.#allowedAs;
    const { peer, spiffeId } = this.connection;
    const { claims, attributes } = this;
    const { principal, ip, port } = peer;
    const decision = this.#decision as Decision;
    return { principal, spiffeId, ip, port, remoteIp: this.#originalIp(), claims, attributes, decision };
  }

  /** Without the headers and the query. */
  describe(): Request {
    const { peer, local, sni } = this.connection;
    const { method, host, claims, attributes } = this;
    const path = this.path?.split(/[?#]/, 1)[0];
    return { peer, local, sni, method, host, path, claims, attributes, remoteIp: this.#originalIp() };
  }

  #judge(): Step {
    const { connection } = this;
    const standing = connection.standing();
    this.path = this.#message.path;
    this.#target = this.path ?? '';
    this.readAs = undefined;
    if (!standing || Date.now() >= connection.notAfter) return this.#refuse('unavailable', UNAVAILABLE);
    this.#standing = standing;
    if (this.host === undefined || !isServed(this.method)) return this.#refuse('invalid-request', BAD_REQUEST);
    if (this.path?.[0] !== '/') return this.#refuse('invalid-path', BAD_REQUEST);
    readHeaders(this, this.#message, standing, connection.guard.settings);
    this.remoteIp = standing.program.engine.reads.remoteIp ? this.#forwardedIp() : undefined;
    this.claims = undefined;

    const unready = connection.guard.settings.credentials && this.#findCredentials(standing);
    if (unready) return unready;
    const { jwt } = standing.program;
    if (!jwt) return this.#run(standing, 'whole');

    const before = this.#evaluate(standing, 'beforeAuthentication');
    const stopped = this.#settle(before) ?? this.#settleReadings(standing, 'beforeAuthentication', before);
    if (stopped) return stopped;
    const token = this.#authenticate(jwt, before.requirement);
    if (token instanceof Promise) return token;
    if (!token.ok) return this.#refuseToken(token);
    this.#useToken(token);
    return this.#run(standing, 'afterAuthentication', before.decision);
  }

  /** Runs the last stages. If they allow the call, `path` is what the handler must get. */
  #run(standing: Standing, part: Part, earlier?: Decision): Step {
    const outcome = this.#evaluate(standing, part);
    const stopped = this.#settle(outcome, earlier) ?? this.#settleReadings(standing, part, outcome, earlier);
    if (!stopped && this.#routing) this.path = this.#routing.targetOf(this.path as string);
    return stopped;
  }

  /** Leaves the normalised path in `path`. */
  #evaluate(standing: Standing, part: Part): Outcome {
    const matcher = this.connection.matcher(standing);
    this.path = this.#target;
    const outcome = matcher.evaluate(this, part);
    this.path = matcher.rewrittenPath ?? this.path;
    return outcome;
  }

  /** Asks the outcome's providers, then takes its decision. */
  #settle({ decision, delegations }: Outcome, earlier?: Decision, variant?: Variant): Step {
    // An index loop: `for...of` is slow on frozen arrays in V8.
    for (let at = 0; at < delegations.length; at++) {
      const { provider, refused, missing } = delegations[at] as Delegation;
      const approval = this.#ownHooks().approval(provider, earlier !== undefined, variant);
      if (approval instanceof Promise) return approval;
      if (approval !== true) return this.#decide(approval === undefined ? missing : refused, earlier);
    }
    return this.#decide(decision, earlier);
  }

  /** For a call that these stages allow as sent: has them judge each call that a router could take it for. */
  #settleReadings(standing: Standing, part: Part, sent: Outcome, earlier?: Decision): Step {
    if (!this.#routing) return undefined;
    const readings = this.#routing.readingsOf(this as RoutedCall, this.#message);
    if (!readings) return this.#refuse('invalid-request', BAD_REQUEST);
    if (readings.length === 0) return undefined;
    const matcher = this.connection.matcher(standing);
    for (const reading of readings) {
      const outcome = addedBy(reading, sent, (variant) => matcher.evaluate(varied(this, variant), part));
      if (!outcome) continue;
      this.readAs = reading.variant;
      const stopped = this.#settle(outcome, earlier, reading.variant);
      if (stopped) return stopped;
      // Its token would be held to another route's requirement.
      if (outcome.requirement !== sent.requirement && part !== 'whole')
        return this.#refuse('invalid-path', BAD_REQUEST);
    }
    this.readAs = undefined;
    return this.#decide(sent.decision, earlier);
  }

  #decide(decision: Decision, earlier?: Decision): Refusal | undefined {
    this.#decision = earlier ? withEarlierNotes(decision, earlier) : decision;
    this.#reason = decision.reason;
    if (decision.allowed) return undefined;
    return decision.reason === 'invalid-path' ? BAD_REQUEST : ACCESS_DENIED;
  }

  #findCredentials(standing: Standing): Step {
    // The factory must see the path that the handler will.
    const { decision } = this.#evaluate(standing, 'beforeAuthentication');
    if (decision.reason === 'invalid-path') return this.#decide(decision);
    const found = this.#ownHooks().credentials();
    if (found instanceof Promise) return found;
    if (found === 'failed') return this.#refuse('credentials-failed', ACCESS_DENIED);
    this.attributes = found.attributes;
    if (found.token !== this.#foundToken) this.#token = undefined;
    this.#foundToken = found.token;
    return undefined;
  }

  #ownHooks(): CallHooks {
    this.#hooks ??= new CallHooks(this, (maxBytes) =>
      this.#end ? Promise.reject(new Error('the handler has the body now')) : this.#message.readBody(maxBytes),
    );
    return this.#hooks;
  }

  #authenticate(by: JwtAuthenticator, requirement: number | undefined): Authentication | Promise<void> {
    const known = this.#token;
    if (known?.by === by && known.requirement === requirement && (!known.result.ok || known.result.stillValid())) {
      return known.result;
    }
    const found = this.#foundToken;
    const result = by.authenticate(this, requirement, found === undefined ? undefined : [found]);
    if (result instanceof Promise) {
      return result.then((settled) => {
        this.#token = { by, requirement, result: settled };
      });
    }
    this.#token = { by, requirement, result };
    return result;
  }

  #useToken(token: Accepted): void {
    if (this.headers) editValues(this.headers, token);
    this.edits = [...this.edits, token];
    if (token.path !== undefined) this.#target = withQueryOf(token.path, this.#target);
    this.claims = token.claims;
  }

  #refuseToken(token: Rejected): Refusal {
    const { httpStatus, grpcStatus, message } = token;
    const origin = `${this.connection.spiffeId ? 'https' : 'http'}://${this.host}`;
    const headers = { 'www-authenticate': challenge(token, origin, this.path ?? '') };
    return this.#refuse('invalid-token', { httpStatus, grpcStatus, message, headers });
  }

  #refuse(reason: CallEvent['reason'], refusal: Refusal): Refusal {
    this.#reason = reason;
    return refusal;
  }

  #conclude(refusal: Refusal | undefined): Refusal | undefined {
    const recheck = this.#end !== undefined;
    if (recheck && !refusal) return undefined;
    const decision = this.#reason === this.#decision?.reason ? this.#decision : undefined;
    return reportVerdict(this, refusal, this.#reason, decision, recheck);
  }

  #originalIp(): string | undefined {
    return this.#forwardedIp() ?? this.connection.peer.ip;
  }

  #forwardedIp(): string | undefined {
    if (!this.#standing?.trustedProxy) return undefined;
    return forwardedAddress(joinedValue(this.#message.rawHeaders, FORWARDED_FOR));
  }
}

/** HTTP/2 lets any case through, and routers take `delete` for the DELETE that a rule denies. */
function isServed(method: string | undefined): boolean {
  return method === 'POST' || (method !== undefined && method !== 'CONNECT' && !LOWER_CASE.test(method));
}

function withQueryOf(source: string, target: string): string {
  const start = source.indexOf('?');
  return target.replace(/[?#].*/s, '') + (start < 0 ? '' : source.slice(start));
}

/** Adds what the stages before authentication found: the rule that allowed the call, and audit and dry-run results. */
function withEarlierNotes(later: Decision, earlier: Decision): Decision {
  const { audit, dryRun } = earlier;
  const decided = later.reason === 'no-allow-policy' ? earlier : later;
  if (decided === later && audit === undefined && dryRun.length === 0) return later;
  if (decided === earlier && later.audit === undefined && later.dryRun.length === 0) return earlier;
  return Object.freeze({ ...decided, audit: audit ?? later.audit, dryRun: [...dryRun, ...later.dryRun] });
}
