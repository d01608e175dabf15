import type { MeterProvider, ObservableResult } from '@opentelemetry/api';
import type { Tally } from '../guard/reporter.js';
import type { WardStatus } from './status.js';

/** Where every copy of `@opentelemetry/api` 1.x keeps what was registered. Looking there loads nothing. */
const GLOBAL_API = Symbol.for('opentelemetry.js.api.1');

export interface Metrics extends Tally {
  close(): void;
}

export function globalMeterProvider(): MeterProvider | undefined {
  if (!(globalThis as { [GLOBAL_API]?: { metrics?: unknown } })[GLOBAL_API]?.metrics) return undefined;
  return (require('@opentelemetry/api') as typeof import('@opentelemetry/api')).metrics.getMeterProvider();
}

/** No attribute holds text that a caller chose, so callers cannot multiply the series. */
export function startMetrics(provider: MeterProvider, status: () => WardStatus): Metrics {
  const meter = provider.getMeter('meshward');
  const counter = (name: string, unit: string, description: string) => meter.createCounter(name, { unit, description });
  const calls = counter('meshward.calls', '{call}', 'Verdicts on calls');
  const audits = counter('meshward.audits', '{call}', 'Calls that an AUDIT rule matched');
  const dryRuns = counter('meshward.dry_runs', '{call}', 'What dry-run policies would have done');
  const refusals = counter('meshward.connections.refused', '{connection}', 'Connections that were refused');
  const faults = counter('meshward.faults', '{fault}', 'Failures of sources, updates and hooks');

  const gauge = (name: string, unit: string, description: string, read: (now: WardStatus) => number | undefined) => {
    const instrument = meter.createObservableGauge(name, { unit, description });
    const observe = (result: ObservableResult): void => {
      const value = read(status());
      if (value !== undefined) result.observe(value);
    };
    instrument.addCallback(observe);
    return () => instrument.removeCallback(observe);
  };
  const stops = [
    gauge('meshward.ready', '1', 'Whether the Ward is ready', ({ ready }) => Number(ready)),
    gauge('meshward.connections.open', '{connection}', 'Open connections', ({ connections }) => connections),
    gauge('meshward.policy.revision', '{update}', 'Policy updates that took effect', ({ policy }) => policy.revision),
    gauge(
      'meshward.policy.stale',
      's',
      'Time for which the policy source has been at fault',
      ({ policy }) => (policy.staleMs ?? 0) / 1000,
    ),
    gauge(
      'meshward.policy.refused_update.age',
      's',
      'Time for which a policy update has stood refused',
      ({ policy }) => (policy.refusedUpdateAgeMs ?? 0) / 1000,
    ),
    gauge('meshward.certificate.remaining', 's', "Time until the workload's certificate expires", ({ identity }) =>
      identity?.notAfter ? (identity.notAfter.getTime() - Date.now()) / 1000 : undefined,
    ),
  ];

  return {
    call(allowed, reason, decision) {
      calls.add(1, naming(decision?.policy, { allowed, reason }));
      if (decision?.audit) audits.add(1, { policy: decision.audit.policy });
      for (const { action, allowed, policy } of decision?.dryRun ?? [])
        dryRuns.add(1, naming(policy, { action, allowed }));
    },
    connectionRefused: () => refusals.add(1),
    fault: () => faults.add(1),
    close() {
      for (const stop of stops) stop();
    },
  };
}

function naming<Attributes extends object>(policy: string | undefined, attributes: Attributes): Attributes {
  return policy === undefined ? attributes : { ...attributes, policy };
}
