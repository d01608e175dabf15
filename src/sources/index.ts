export { type PolicyFilesOptions, policyFiles } from './policy-files.js';
export type { PolicyContext, PolicySource, PolicySubscription, Workload } from './policy-source.js';
export type { SecuritySnapshot } from './snapshot.js';
