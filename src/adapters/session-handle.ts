import type { Http2Session } from 'node:http2';

/** Holds each value until a full collection has passed. */
const lingering = new FinalizationRegistry<unknown>(() => {});

/**
 * Node aborts if it collects a session's native object before that of a stream which holds half a header block, and a
 * peer can leave a stream so. A destroyed stream's goes in the next turn or the next collection, so the session's is
 * kept past both.
 */
export function keepHandlePastStreams(session: Http2Session): void {
  const handle: unknown = Object.getOwnPropertySymbols(session)
    .map((symbol) => Reflect.get(session, symbol))
    .find((value) => 'consume' in Object(value));
  session.once('close', () => setImmediate(() => lingering.register({}, handle)));
}
