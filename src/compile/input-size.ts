import { Format } from '../bytecode/format.js';
import { isBytecode } from '../bytecode/program.js';
import { checkTextSize, limitExceeded } from '../policy/limits.js';

/** For input that may be policy text or bytecode, which has a higher limit. `start` tells which it is. */
export function checkInputSize(bytes: number, file: string, start: Uint8Array): void {
  if (!isBytecode(start)) checkTextSize(bytes, file);
  else if (bytes > Format.MAX_BYTES) throw limitExceeded({ message: `${file}: bytecode is over the limit of 256 MB` });
}
