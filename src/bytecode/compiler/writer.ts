import { MeshwardError } from '../../errors.js';
import type { ByteString } from '../../rules/bytes.js';
import { Format } from '../format.js';
import { aligned } from '../layout.js';

export function tooLarge(limit: string): MeshwardError {
  return new MeshwardError('ERR_LIMIT_EXCEEDED', `the policies are over the limit of ${limit}`);
}

/** A file that grows at its end. */
export class Writer {
  #bytes = new Uint8Array(4096);
  view = new DataView(this.#bytes.buffer);
  length = 0;

  /** The offset of `size` new zero bytes. It may replace `view`. */
  reserve(size: number): number {
    const at = this.length;
    this.length += size;
    if (this.length > Format.MAX_BYTES) throw tooLarge('256 MB of bytecode');
    if (this.length > this.#bytes.length) {
      const larger = new Uint8Array(2 * this.length);
      larger.set(this.#bytes);
      this.#bytes = larger;
      this.view = new DataView(larger.buffer);
    }
    return at;
  }

  record(kind: number, size: number): number {
    const at = this.reserve(aligned(size));
    this.u8(at, kind);
    return at;
  }

  u8(at: number, value: number): void {
    this.#bytes[at] = value;
  }

  u16(at: number, value: number): void {
    this.view.setUint16(at, value, true);
  }

  u32(at: number, value: number): void {
    this.view.setUint32(at, value, true);
  }

  text(at: number, bytes: ByteString): void {
    for (let place = 0; place < bytes.length; place++) this.#bytes[at + place] = bytes.charCodeAt(place);
  }

  append(bytes: ByteString): number {
    const at = this.reserve(bytes.length);
    this.text(at, bytes);
    return at;
  }

  finish(): Uint8Array {
    return this.#bytes.slice(0, this.length);
  }
}
