export { callerOf } from '../adapters/callers.js';
export type { HttpServerOptions } from '../adapters/http.js';
export type { Caller } from '../guard/caller.js';
export type { CallEvent, RefusedConnection, WardEvents } from '../guard/events.js';
export type { CredentialFactory, Credentials, CustomProvider, HookContext } from '../guard/hooks.js';
export type { Refusal, RefusalShaper } from '../guard/refusal.js';
export type { WardOptions } from './options.js';
export type { ListenerStatus, SourceStatus, WardStatus } from './status.js';
export { Ward } from './ward.js';
