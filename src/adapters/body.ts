import type { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { MeshwardError } from '../errors.js';

/**
 * A request's whole body, left in its stream for the handler.
 * A stream that is read while it is empty and ended emits its one `end`, which the handler would miss.
 */
export async function peekBody(stream: Readable, maxBytes: number): Promise<Buffer> {
  if (!Number.isInteger(maxBytes) || maxBytes < 0) {
    throw new MeshwardError('ERR_OPTION_INVALID', 'readBody takes the most bytes to read');
  }
  // Lets the parser finish with the bytes that came with the headers.
  await nextTurn();
  if (!hasLastByte(stream)) await fill(stream, maxBytes);
  if (stream.destroyed) throw new MeshwardError('ERR_CLOSED', 'the caller left before its body had arrived');
  if (stream.readableLength > maxBytes)
    throw new MeshwardError('ERR_LIMIT_EXCEEDED', `the body is over ${maxBytes} bytes`);
  if (stream.readableLength === 0) return Buffer.alloc(0);
  // Without a size, Node 26 gives only the first chunk.
  const body: Buffer = stream.read(stream.readableLength);
  stream.unshift(body);
  // Node takes a moment to notice that nobody listens for `readable` any more.
  await nextTurn();
  return Buffer.from(body);
}

function fill(stream: Readable, maxBytes: number): Promise<void> {
  return new Promise((resolve) => {
    const check = (): void => {
      if (stream.destroyed || hasLastByte(stream) || stream.readableLength > maxBytes) {
        stream.off('readable', check).off('close', check);
        resolve();
      } else {
        // Gives nothing, as fewer bytes are there, but makes room for that many.
        stream.read(maxBytes + 1);
      }
    };
    stream.on('readable', check).on('close', check);
    check();
  });
}

/** Node's public `readableEnded` holds only once that byte has been read. */
export function hasLastByte(stream: Readable): boolean {
  return (stream as Readable & { _readableState: { ended: boolean } })._readableState.ended;
}
