export type { Http2Options } from './http.js';
export type { ClientOptions } from './options.js';
