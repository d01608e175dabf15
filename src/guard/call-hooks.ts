import type { Call, Request } from '../rules/request.js';
import type { GuardedConnection } from './connection.js';
import { type Credentials, type HookContext, readCredentials, runHook } from './hooks.js';
import { type Variant, varied } from './readings.js';

interface AskedAbout extends Call {
  readonly connection: GuardedConnection;
  describe(): Request;
}

/**
 * Asks the user's hooks about one call, and keeps their answers. A promise means "ask again once it resolves".
 * An answer holds only for the path that it was about, which a new policy may normalise otherwise.
 */
export class CallHooks {
  readonly #approvals = new Map<string, boolean>();
  #credentials: Credentials | 'failed' | undefined;
  #credentialsPath: string | undefined;

  constructor(
    private readonly call: AskedAbout,
    private readonly readBody: HookContext['readBody'],
  ) {}

  /** `undefined` when no provider has this name. With `variant`, it is asked about that reading of the call. */
  approval(name: string, authenticated: boolean, variant?: Variant): boolean | undefined | Promise<void> {
    const provider = this.call.connection.guard.settings.providers.get(name);
    if (!provider) return undefined;
    const approvals = this.#approvals;
    const key = `${authenticated} ${this.call.path} ${name} ${variant ? JSON.stringify(variant) : ''}`;
    if (approvals.has(key)) return approvals.get(key);
    approvals.set(key, false);
    const keep = (answer: boolean): unknown => approvals.set(key, answer === true);
    return this.#ask(`the provider ${name}`, provider, keep, variant) ?? approvals.get(key);
  }

  forgetApprovals(): void {
    this.#approvals.clear();
  }

  credentials(): Credentials | 'failed' | Promise<void> {
    const { path, connection } = this.call;
    if (this.#credentials && this.#credentialsPath === path) return this.#credentials;
    this.#credentials = 'failed';
    this.#credentialsPath = path;
    const waiting = this.#ask(
      'the credential factory',
      (request, context) => connection.guard.settings.credentials?.credentialsOf(request, context),
      (found) => {
        this.#credentials = readCredentials(found);
      },
    );
    return waiting ?? this.#credentials;
  }

  #ask<Result>(
    what: string,
    hook: (request: Request, context: HookContext) => Result | PromiseLike<Result>,
    done: (result: Result) => void,
    variant: Variant = {},
  ): Promise<void> | undefined {
    const { call, readBody } = this;
    const { settings, reporter } = call.connection.guard;
    const { method, host, path, headers } = varied(call, variant);
    const request = { ...call.describe(), method, host, path, headers: Object.assign(Object.create(null), headers) };
    return runHook({
      timeoutMs: settings.providerTimeoutMs,
      readBody,
      run: (context) => hook(request, context),
      done,
      failed: (thrown) => reporter.failure(what, thrown),
      abortListenerFailed: (thrown) => reporter.failure(`an abort listener of ${what}`, thrown),
    });
  }
}
