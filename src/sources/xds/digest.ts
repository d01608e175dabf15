import { createHash } from 'node:crypto';

/** Equal for equal lists of bytes or text. */
export function digest(parts: Iterable<Uint8Array | string>): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(`${part.length}:`).update(part);
  return hash.digest('base64');
}
