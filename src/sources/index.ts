export type { PolicyContext, PolicySource, PolicySubscription, Workload } from './policy-source.js';
export type { SecuritySnapshot } from './snapshot.js';
