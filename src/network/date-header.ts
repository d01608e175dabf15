// Imported first, for speed alone. Node's HTTP/2 `respond` uses this string as a key. V8 swaps it for the shared copy
// only if it is used as a key while it is still young; otherwise that store misses its inline cache on every reply.
// Loading meshward causes enough collections to age it.
import { constants } from 'node:http2';

Object.hasOwn({}, constants.HTTP2_HEADER_DATE);
