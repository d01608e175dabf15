// HTTP/2 frames as Latin-1 text, one character a byte (RFC 9113, sections 4 and 6).
export const PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n';
export const END_STREAM = 1;
export const ACK = 1;
export const END_HEADERS = 4;
export const INITIAL_WINDOW_SIZE = 4;
export const TYPE = { data: 0, headers: 1, reset: 3, settings: 4, ping: 6, goaway: 7, windowUpdate: 8 };

function integer(value, length) {
  const bytes = Buffer.alloc(length);
  bytes.writeUIntBE(value, 0, length);
  return bytes.toString('latin1');
}

export const frame = (type, flags, stream, content = '') =>
  integer(content.length, 3) + integer(type, 1) + integer(flags, 1) + integer(stream, 4) + content;

/** HPACK without tables or Huffman coding, for names and values of under 127 bytes. */
const literal = (text) => integer(text.length, 1) + text;
export const headers = (stream, flags, fields) =>
  frame(
    TYPE.headers,
    flags,
    stream,
    Object.entries(fields)
      .map(([name, value]) => `\0${literal(name)}${literal(value)}`)
      .join(''),
  );

export const request = (stream, flags, path, more) =>
  headers(stream, flags, { ':method': 'POST', ':scheme': 'http', ':authority': 'orders', ':path': path, ...more });
export const data = (stream, flags, content) => frame(TYPE.data, flags, stream, content);
export const reset = (stream, code) => frame(TYPE.reset, 0, stream, integer(code, 4));
export const goaway = (lastStream, code) => frame(TYPE.goaway, 0, 0, integer(lastStream, 4) + integer(code, 4));
export const windowUpdate = (stream, bytes) => frame(TYPE.windowUpdate, 0, stream, integer(bytes, 4));
export const settings = (...pairs) =>
  frame(TYPE.settings, 0, 0, pairs.map(([id, value]) => integer(id, 2) + integer(value, 4)).join(''));

/** Calls back with each frame that arrives. */
export function onFrames(socket, listener) {
  let bytes = Buffer.alloc(0);
  return socket.on('data', (chunk) => {
    bytes = Buffer.concat([bytes, chunk]);
    while (bytes.length >= 9 && bytes.length >= 9 + bytes.readUIntBE(0, 3)) {
      const end = 9 + bytes.readUIntBE(0, 3);
      listener({
        type: bytes[3],
        flags: bytes[4],
        stream: bytes.readUInt32BE(5),
        content: bytes.toString('latin1', 9, end),
      });
      bytes = bytes.subarray(end);
    }
  });
}
