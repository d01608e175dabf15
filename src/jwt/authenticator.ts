import type { JwtAuthentication } from '../rules/authentication.js';
import type { Call } from '../rules/request.js';
import { Attempt } from './attempt.js';
import type { KeyStore } from './key-store.js';
import { headerOf, headerValue } from './locations.js';
import { type Authentication, REJECTIONS } from './outcome.js';
import { Provider } from './provider.js';
import { type Check, compileRequirement } from './requirement.js';
import type { Evidence } from './token-verifier.js';

const PREFLIGHT_HEADERS = ['origin', 'access-control-request-method'];
const MAX_HANDED_IN = 8;
const NO_TOKENS: readonly string[] = [];
const PASS: Check = () => undefined;
const REFUSE: Check = () => REJECTIONS.missing;

/** Envoy's `jwt_authn` filter. Everything that can be wrong with its config is thrown by the constructor. */
export class JwtAuthenticator {
  /** The headers that `authenticate` looks at. */
  readonly reads: readonly string[];
  readonly #providers: Provider[] = [];
  readonly #checks: readonly Check[];
  readonly #outputNames: readonly string[];
  readonly #bypassPreflight: boolean;

  constructor(
    { providers, requirements, bypassCorsPreflight }: JwtAuthentication,
    private readonly store: KeyStore,
  ) {
    try {
      for (const provider of providers) this.#providers.push(new Provider(provider, store));
      this.#checks = requirements.map((requirement) => compileRequirement(requirement, this.#providers));
    } catch (fault) {
      this.close();
      throw fault;
    }
    this.#bypassPreflight = bypassCorsPreflight;
    this.#outputNames = [...new Set(this.#providers.flatMap(({ outputNames }) => outputNames))];
    const read = this.#providers.flatMap(({ locations }) => locations.flatMap((one) => headerOf(one) ?? []));
    this.reads = [...new Set([...read, ...(bypassCorsPreflight ? PREFLIGHT_HEADERS : [])])];
  }

  /**
   * Answers at once unless a signature has to be checked; the promise never rejects. Without a requirement it only
   * clears the output headers. `handedIn` are tokens that the application found, which every provider sees.
   */
  authenticate(
    call: Call,
    requirement: number | undefined,
    handedIn = NO_TOKENS,
  ): Authentication | Promise<Authentication> {
    if (handedIn.length > MAX_HANDED_IN) return REJECTIONS.tooMany;
    const exempt = requirement === undefined || (this.#bypassPreflight && isPreflight(call));
    return this.#decide(exempt ? PASS : (this.#checks[requirement] ?? REFUSE), call, handedIn, []);
  }

  /** Lets go of its keys, which stay in the store if another authenticator uses them. */
  close(): void {
    for (const { verifier } of this.#providers) verifier.close();
  }

  #decide(
    check: Check,
    call: Call,
    handedIn: readonly string[],
    evidence: Evidence[],
  ): Authentication | Promise<Authentication> {
    const attempt = new Attempt(this.#outputNames, call, handedIn, this.store, evidence);
    const status = check(attempt);
    if (status instanceof Promise) return status.then(() => this.#decide(check, call, handedIn, evidence));
    return status ?? attempt;
  }
}

function isPreflight({ method, headers = {} }: Call): boolean {
  return method === 'OPTIONS' && PREFLIGHT_HEADERS.every((name) => headerValue(headers, name));
}
