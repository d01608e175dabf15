import type { Outcome } from '../engine/outcome.js';
import type { JwtAuthenticator } from '../jwt/authenticator.js';
import { type Accepted, type Authentication, challenge, type Rejected } from '../jwt/outcome.js';
import type { Decision } from '../rules/decision.js';
import type { Call, Claims, NamedValues, Request } from '../rules/request.js';
import type { Caller } from './caller.js';
import type { GuardedConnection, OpenCall, Standing } from './connection.js';
import type { CallEvent } from './events.js';
import { FORWARDED_CLIENT_CERT, FORWARDED_FOR, forwardedAddress } from './forwarding.js';
import {
  collectHeaders,
  editValues,
  type HeaderEdit,
  type HeaderValues,
  joinCookieCrumbs,
  joinedValue,
} from './headers.js';
import { type Credentials, type HookContext, readCredentials, runHook } from './hooks.js';
import { ACCESS_DENIED, BAD_REQUEST, type Refusal, shapeRefusal, UNAVAILABLE } from './refusal.js';

/** A call as its protocol delivered it. */
export interface Message {
  readonly method: string | undefined;
  /** Absent when it is missing or malformed, which refuses the call. */
  readonly host: string | undefined;
  readonly path: string | undefined;
  /** Lower-case names and their values in turn. */
  readonly rawHeaders: readonly string[];
  readonly isHttp2: boolean;
  readBody(maxBytes: number): Promise<Buffer>;
}

/** A refusal, nothing for a call that is allowed, or something to wait for before judging from the start again. */
type Step = Refusal | undefined | Promise<void>;

/** Each wait is for a hook, a token or keys. Only a policy that changes during every one of them comes near this. */
const MAX_WAITS = 64;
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

  readonly connection: GuardedConnection;
  readonly #message: Message;
  /** The path as sent, less any token. The engine always gets this one: normalising twice could decode twice. */
  #target = '';
  #standing: Standing | undefined;
  #decision: Decision | undefined;
  #reason: CallEvent['reason'] = 'unavailable';
  #credentials: Credentials | 'failed' | undefined;
  #approvals: Map<string, boolean> | undefined;
  #token: { readonly by: JwtAuthenticator; readonly requirement?: number; readonly result: Authentication } | undefined;
  #end: ((refusal: Refusal) => void) | undefined;
  #waits = 0;
  #allowedAs: Caller | undefined;

  constructor(connection: GuardedConnection, message: Message) {
    this.connection = connection;
    this.#message = message;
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
    this.#approvals = undefined;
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

  #judge(): Step {
    const { connection } = this;
    const standing = connection.standing();
    this.path = this.#message.path;
    this.#target = this.path ?? '';
    if (!standing || Date.now() >= connection.notAfter) return this.#refuse('unavailable', UNAVAILABLE);
    this.#standing = standing;
    if (this.host === undefined || this.method === 'CONNECT') return this.#refuse('invalid-request', BAD_REQUEST);
    if (this.path?.[0] !== '/') return this.#refuse('invalid-path', BAD_REQUEST);
    this.#readHeaders(standing);

    const unready = connection.guard.settings.credentials && this.#findCredentials(standing);
    if (unready) return unready;
    const { jwt } = standing.program;
    if (!jwt) return this.#settle(this.#evaluate(standing, 'whole'));

    const before = this.#evaluate(standing, 'beforeAuthentication');
    const stopped = this.#settle(before);
    if (stopped) return stopped;
    const token = this.#authenticate(jwt, before.requirement);
    if (token instanceof Promise) return token;
    if (!token.ok) return this.#refuseToken(token);
    this.#useToken(token);
    return this.#settle(this.#evaluate(standing, 'afterAuthentication'), before.decision);
  }

  #readHeaders(standing: Standing): void {
    const { program } = standing;
    const { rawHeaders, isHttp2 } = this.#message;
    const { providers, credentials } = this.connection.guard.settings;
    const edit = forwardingEdit(standing, rawHeaders);
    this.edits = [edit];
    this.remoteIp = program.engine.reads.remoteIp ? this.#forwardedIp() : undefined;
    this.claims = undefined;
    this.headers = undefined;
    // Hooks may look at any header.
    const wanted = providers.size > 0 || credentials ? undefined : program.wantedHeaders;
    if (wanted?.size === 0) return;

    const headers = collectHeaders(rawHeaders, wanted);
    if (isHttp2) joinCookieCrumbs(headers);
    if (headers.host !== undefined) headers.host = this.host;
    editValues(headers, edit);
    const added = program.sidecarView?.(headers, this, standing.certificate !== undefined);
    if (added) {
      editValues(headers, added);
      this.edits = [edit, added];
    }
    this.headers = headers;
  }

  /** Leaves the normalised path in `path`. */
  #evaluate(standing: Standing, part: 'beforeAuthentication' | 'afterAuthentication' | 'whole'): Outcome {
    const matcher = this.connection.matcher(standing);
    this.path = this.#target;
    const outcome = matcher.evaluate(this, part);
    this.path = matcher.rewrittenPath ?? this.path;
    return outcome;
  }

  /** Asks the outcome's providers, then takes its decision. */
  #settle({ decision, delegations }: Outcome, earlier?: Decision): Step {
    for (const { provider, refused, missing } of delegations) {
      const approval = this.#approval(provider, earlier !== undefined);
      if (approval instanceof Promise) return approval;
      if (approval !== true) return this.#decide(approval === undefined ? missing : refused, earlier);
    }
    return this.#decide(decision, earlier);
  }

  #decide(decision: Decision, earlier?: Decision): Refusal | undefined {
    this.#decision = earlier ? withEarlierNotes(decision, earlier) : decision;
    this.#reason = decision.reason;
    if (decision.allowed) return undefined;
    return decision.reason === 'invalid-path' ? BAD_REQUEST : ACCESS_DENIED;
  }

  /** `undefined` when no provider has this name. */
  #approval(name: string, authenticated: boolean): boolean | undefined | Promise<void> {
    const provider = this.connection.guard.settings.providers.get(name);
    if (!provider) return undefined;
    this.#approvals ??= new Map();
    const approvals = this.#approvals;
    const key = `${authenticated} ${name}`;
    if (approvals.has(key)) return approvals.get(key);
    approvals.set(key, false);
    const keep = (answer: boolean): unknown => approvals.set(key, answer === true);
    return this.#ask(`the provider ${name}`, provider, keep) ?? approvals.get(key);
  }

  #findCredentials(standing: Standing): Step {
    if (this.#credentials === undefined) {
      // The factory must see the path that the handler will.
      const { decision } = this.#evaluate(standing, 'beforeAuthentication');
      if (decision.reason === 'invalid-path') return this.#decide(decision);
      this.#credentials = 'failed';
      const { credentials } = this.connection.guard.settings;
      const waiting = this.#ask(
        'the credential factory',
        (request, context) => credentials?.credentialsOf(request, context),
        (found) => {
          this.#credentials = readCredentials(found);
        },
      );
      if (waiting) return waiting;
    }
    if (this.#credentials === 'failed') return this.#refuse('credentials-failed', ACCESS_DENIED);
    this.attributes = this.#credentials.attributes;
    return undefined;
  }

  #ask<Result>(
    what: string,
    hook: (request: Request, context: HookContext) => Result | PromiseLike<Result>,
    done: (result: Result) => void,
  ): Promise<void> | undefined {
    const { settings, reporter } = this.connection.guard;
    const request = { ...this.#request(), path: this.path, headers: Object.assign(Object.create(null), this.headers) };
    return runHook({
      timeoutMs: settings.providerTimeoutMs,
      readBody: (maxBytes) =>
        this.#end ? Promise.reject(new Error('the handler has the body now')) : this.#message.readBody(maxBytes),
      run: (context) => hook(request, context),
      done,
      failed: (thrown) => reporter.failure(what, thrown),
    });
  }

  #authenticate(by: JwtAuthenticator, requirement: number | undefined): Authentication | Promise<void> {
    const known = this.#token;
    if (known?.by === by && known.requirement === requirement && (!known.result.ok || known.result.stillValid())) {
      return known.result;
    }
    const found = this.#credentials === 'failed' ? undefined : this.#credentials?.token;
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
    const uri = `${this.connection.spiffeId ? 'https' : 'http'}://${this.host}${this.#message.path}`;
    const headers = { 'www-authenticate': challenge(token, uri) };
    return this.#refuse('invalid-token', { httpStatus, grpcStatus, message, headers });
  }

  #refuse(reason: CallEvent['reason'], refusal: Refusal): Refusal {
    this.#reason = reason;
    return refusal;
  }

  /** Tells those who listen, and gives the refusal its last shape. */
  #conclude(refusal: Refusal | undefined): Refusal | undefined {
    const { reporter, settings } = this.connection.guard;
    const recheck = this.#end !== undefined;
    if (recheck && !refusal) return undefined;
    const decision = this.#reason === this.#decision?.reason ? this.#decision : undefined;
    reporter.tally?.call(!refusal, this.#reason, decision);
    const decided = reporter.hears('decision');
    const audited = decision?.audit !== undefined && reporter.hears('audit');
    const tried = decision !== undefined && decision.dryRun.length > 0 && reporter.hears('dryRun');
    const shaper = refusal && settings.shapeRefusal;
    if (!(decided || audited || tried || shaper)) return refusal;

    const event: CallEvent = {
      allowed: !refusal,
      decision,
      reason: this.#reason,
      tokenError: this.#reason === 'invalid-token' ? refusal?.message : undefined,
      status: refusal?.httpStatus,
      recheck,
      request: this.#request(),
    };
    if (decided) reporter.emit('decision', event);
    if (audited) reporter.emit('audit', event);
    if (tried) reporter.emit('dryRun', event);
    try {
      return shaper ? shapeRefusal(shaper, refusal, event) : refusal;
    } catch (thrown) {
      reporter.failure('shapeRefusal', thrown);
      return refusal;
    }
  }

  /** Without the headers and the query. */
  #request(): Request {
    const { peer, local, sni } = this.connection;
    const { method, host, claims, attributes } = this;
    const path = this.path?.split(/[?#]/, 1)[0];
    return { peer, local, sni, method, host, path, claims, attributes, remoteIp: this.#originalIp() };
  }

  #originalIp(): string | undefined {
    return this.#forwardedIp() ?? this.connection.peer.ip;
  }

  #forwardedIp(): string | undefined {
    if (!this.#standing?.trustedProxy) return undefined;
    return forwardedAddress(joinedValue(this.#message.rawHeaders, FORWARDED_FOR));
  }
}

/** As a sidecar does, keeps what a proxy says of earlier certificates, and puts the proxy's own after it. */
function forwardingEdit({ edit, trustedProxy, certificate }: Standing, rawHeaders: readonly string[]): HeaderEdit {
  const earlier = trustedProxy && certificate && joinedValue(rawHeaders, FORWARDED_CLIENT_CERT);
  return earlier ? { ...edit, setHeaders: [[FORWARDED_CLIENT_CERT, `${earlier},${certificate}`]] } : edit;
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
