import { messageOf, type PolicyError, printable } from '../errors.js';
import type { Guard } from '../guard/guard.js';
import type { MtlsMode } from '../rules/authentication.js';
import type { Endpoint } from '../rules/request.js';
import { mtlsModeAt } from '../sources/select-chain.js';
import type { Feeds } from './feeds.js';

/** How a Ward is doing. It holds no key or token. */
export interface WardStatus {
  /**
   * Whether it can serve all that its policy asks for. A source that fails changes nothing while its last value holds,
   * except past `maxRefusedUpdateAgeMs`.
   */
  readonly ready: boolean;
  /** Why it is not ready. */
  readonly problems: readonly string[];
  readonly policy: SourceStatus;
  /** Absent with `identity: false`. The ID and expiry are absent while the certificate is withdrawn. */
  readonly identity: (SourceStatus & { readonly spiffeId?: string; readonly notAfter?: Date }) | undefined;
  readonly trust: readonly SourceStatus[];
  /** Present when the workload's labels follow the pod's. */
  readonly labels?: SourceStatus | undefined;
  readonly listeners: readonly ListenerStatus[];
  /** How many connections are open. */
  readonly connections: number;
}

export interface SourceStatus {
  readonly source: string;
  /** How many of its updates have taken effect. */
  readonly revision: number;
  readonly updatedAt: Date | undefined;
  /** Its latest fault since then. */
  readonly error: Error | undefined;
  /** Present with `error`: for how long the source has been at fault, so that its value may be out of date. */
  readonly staleMs?: number | undefined;
  /** Present while an update stands refused: the time since the first that was. */
  readonly refusedUpdateAgeMs?: number | undefined;
}

export interface ListenerStatus extends Endpoint {
  /** Absent when the policy serves nothing there. */
  readonly mtls: MtlsMode | undefined;
}

/** @internal */
export function statusOf(
  guard: Guard,
  feeds: Feeds,
  addresses: readonly Endpoint[],
  closed: boolean,
  maxRefusedUpdateAgeMs = Infinity,
): WardStatus {
  const own = guard.own?.identity;
  const listeners = addresses.map((address) => listenerStatus(guard, address));
  const problems = closed ? ['it is closed'] : listeners.flatMap((listener) => problemAt(listener, feeds) ?? []);
  if (feeds.identity && !own) problems.push('its certificate was withdrawn');
  if (own && !guard.usableIdentity()) problems.push(`its certificate expired at ${own.notAfter.toISOString()}`);
  const policy = feeds.policy.status();
  const { refusedUpdateAgeMs: age = 0 } = policy;
  if (age >= maxRefusedUpdateAgeMs) {
    const why = printable(messageOf(feeds.policy.refused?.error));
    problems.push(`a policy update has stood refused for ${Math.round(age / 1000)} s: ${why}`);
  }
  return {
    ready: problems.length === 0,
    problems,
    policy: serializable(policy),
    identity:
      feeds.identity &&
      serializable({
        ...feeds.identity.status(),
        ...(own && { spiffeId: own.spiffeId, notAfter: new Date(own.notAfter) }),
      }),
    trust: feeds.trust.map((feed) => serializable(feed.status())),
    ...(feeds.labels && { labels: serializable(feeds.labels.status()) }),
    listeners,
    connections: guard.connections.size,
  };
}

/** An error's message is not enumerable, so JSON would lose it. Its other fields may hold a client's credentials. */
function serializable<Status extends SourceStatus>(status: Status): Status {
  if (!status.error) return status;
  const { name, code, diagnostics } = status.error as Partial<PolicyError>;
  const error = { name, code, message: messageOf(status.error), diagnostics };
  return Object.defineProperty(status, 'toJSON', { value: () => ({ ...status, error }) });
}

/** @internal */
export function listenerStatus({ policy }: Guard, address: Endpoint): ListenerStatus {
  return { ...address, mtls: policy && mtlsModeAt(policy.snapshot, address) };
}

/** @internal */
export function problemAt({ port, mtls }: ListenerStatus, { identity }: Feeds): string | undefined {
  const place = port === undefined ? 'a Unix socket' : `port ${port}`;
  if (mtls === undefined) return `the policy serves nothing on ${place}`;
  return mtls === 'STRICT' && !identity ? `${place} is STRICT, and there is no identity to serve mTLS with` : undefined;
}
