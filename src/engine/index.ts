// `meshward/engine`: runs precompiled bytecode, and loads no compiler, YAML, protobuf or gRPC.
export { type ErrorCode, MeshwardError } from '../errors.js';
export type { Decision, DryRunResult, Providers, Reason, RuleName } from '../rules/decision.js';
export type { Call, Claims, ConnectionInfo, Endpoint, NamedValues, Peer, Request } from '../rules/request.js';
export type { Connection } from './connection.js';
export { Engine, type EngineOptions } from './engine.js';
