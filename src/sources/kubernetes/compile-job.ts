import { createHash } from 'node:crypto';
import { encodeBytecode } from '../../bytecode/encode.js';
import { lowerObjects } from '../../policy/lower.js';
import { buildSnapshot } from '../build-snapshot.js';
import type { Job } from '../job.js';
import type { Workload } from '../policy-source.js';
import type { SecuritySnapshot } from '../snapshot.js';

export type PlacedWorkload = Workload & { readonly namespace: string };

interface Input {
  /** JSON, one resource each. */
  readonly objects: readonly string[];
  readonly workload: PlacedWorkload;
  /** The digest of the snapshot in force. */
  readonly inForce: string | undefined;
}

interface Compiled {
  readonly snapshot: SecuritySnapshot;
  readonly digest: string;
}

/** Gives nothing if the rules are those in force, as they are after a change to another workload's policy. */
export const job: Job<Input, Compiled | undefined> = {
  file: __filename,
  run({ objects, workload, inForce }, warn) {
    const parsed = objects.toSorted().map((text): unknown => JSON.parse(text));
    const { ruleSet, authentication } = lowerObjects(parsed, workload, warn);
    const digest = createHash('sha256')
      .update(JSON.stringify([ruleSet, authentication]))
      .digest('base64');
    if (digest === inForce) return undefined;
    return { snapshot: buildSnapshot(encodeBytecode(ruleSet), authentication), digest };
  },
};
