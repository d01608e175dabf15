export type { TokenSource } from '../network/token-source.js';
export type { RevocationList, TrustBundle } from '../spiffe/bundle.js';
export { SpiffeId } from '../spiffe/spiffe-id.js';
export { type IdentityFilesOptions, identityFiles } from './identity-files.js';
export type { Identity, IdentitySource } from './identity-source.js';
export type { TrustSource } from './trust-source.js';
