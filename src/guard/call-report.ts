import type { Decision } from '../rules/decision.js';
import type { Request } from '../rules/request.js';
import type { GuardedConnection } from './connection.js';
import type { CallEvent } from './events.js';
import type { Variant } from './readings.js';
import { type Refusal, shapeRefusal } from './refusal.js';

/** Tells those who listen, and gives the refusal its last shape. With nobody listening it builds nothing. */
export function reportVerdict(
  call: { readonly connection: GuardedConnection; readonly readAs: Variant | undefined; describe(): Request },
  refusal: Refusal | undefined,
  reason: CallEvent['reason'],
  decision: Decision | undefined,
  recheck: boolean,
): Refusal | undefined {
  const { reporter, settings } = call.connection.guard;
  reporter.tally?.call(!refusal, reason, decision);
  const decided = reporter.hears('decision');
  const audited = decision?.audit !== undefined && reporter.hears('audit');
  const tried = decision !== undefined && decision.dryRun.length > 0 && reporter.hears('dryRun');
  const shaper = refusal && settings.shapeRefusal;
  if (!(decided || audited || tried || shaper)) return refusal;

  const event: CallEvent = {
    allowed: !refusal,
    decision,
    reason,
    tokenError: reason === 'invalid-token' ? refusal?.message : undefined,
    status: refusal?.httpStatus,
    recheck,
    request: call.describe(),
    ...(call.readAs && { readAs: withoutQuery(call.readAs) }),
  };
  if (decided) reporter.emit('decision', event);
  if (audited) reporter.emit('audit', event);
  if (tried) reporter.emit('dryRun', event);
  const failed = (thrown: unknown): void => reporter.failure('shapeRefusal', thrown);
  try {
    return shaper ? shapeRefusal(shaper, refusal, event, failed) : refusal;
  } catch (thrown) {
    failed(thrown);
    return refusal;
  }
}

function withoutQuery(variant: Variant): Variant {
  return variant.path === undefined ? { ...variant } : { ...variant, path: variant.path.split('?', 1)[0] };
}
