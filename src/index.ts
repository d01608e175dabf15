import './network/date-header.js';

export * from './analysis/index.js';
export * from './client/index.js';
export * from './compile/index.js';
export * from './engine/index.js';
export { type Diagnostic, PolicyError, type SourcePosition } from './errors.js';
export * from './identity/index.js';
export * from './sources/index.js';
export * from './sources/kubernetes/index.js';
export * from './sources/xds/index.js';
export * from './ward/index.js';
export type { Subscriber, Subscription } from './watch/subscription.js';
