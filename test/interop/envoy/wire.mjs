// Clients that send exactly the bytes they are given. Node's own refuse odd paths and many repeated headers.
// Headers are `[name, value]` pairs of Latin-1 strings, one character a byte.
import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import { Duplex } from 'node:stream';
import tls from 'node:tls';

const PREFACE_LENGTH = 24;
const FRAME_HEADER_LENGTH = 9;
const HEADERS_FRAME = 1;

/** `preamble` goes before everything else, TLS included. */
async function dial({ port, localAddress, preamble, secure }) {
  const socket = net.connect({ port, host: '127.0.0.1', localAddress, noDelay: true });
  await once(socket, 'connect');
  if (preamble) await new Promise((resolve) => socket.write(preamble, resolve));
  if (!secure) return socket;
  const encrypted = tls.connect({ socket, checkServerIdentity: () => undefined, ...secure });
  await once(encrypted, 'secureConnect');
  return encrypted;
}

/** An HPACK string without Huffman coding (RFC 7541, 5.1 and 5.2). */
function hpackString(text) {
  const length = [Math.min(text.length, 127)];
  if (text.length >= 127) {
    let rest = text.length - 127;
    for (; rest >= 128; rest >>= 7) length.push((rest & 127) | 128);
    length.push(rest);
  }
  return String.fromCharCode(...length) + text;
}

/** Passes Node's frames on to the socket, with the content of each HEADERS frame replaced by the next of `blocks`. */
function replacingHeaders(socket, blocks) {
  let unsent = Buffer.alloc(0);
  let preface = PREFACE_LENGTH;
  const stream = new Duplex({
    read() {},
    write(chunk, _encoding, done) {
      const frames = [chunk.subarray(0, preface)];
      unsent = Buffer.concat([unsent, chunk.subarray(preface)]);
      preface -= frames[0].length;
      while (unsent.length >= FRAME_HEADER_LENGTH && unsent.length >= FRAME_HEADER_LENGTH + unsent.readUIntBE(0, 3)) {
        const header = unsent.subarray(0, FRAME_HEADER_LENGTH);
        const end = FRAME_HEADER_LENGTH + header.readUIntBE(0, 3);
        const content = header[3] === HEADERS_FRAME ? blocks.shift() : unsent.subarray(FRAME_HEADER_LENGTH, end);
        header.writeUIntBE(content.length, 0, 3);
        frames.push(header, content);
        unsent = unsent.subarray(end);
      }
      socket.write(Buffer.concat(frames));
      done();
    },
    destroy(error, done) {
      socket.destroy();
      done(error);
    },
  });
  socket.on('data', (chunk) => stream.push(chunk));
  socket.on('error', () => {}).on('close', () => stream.destroy());
  return stream;
}

/** One HTTP/2 connection. `send` resolves to `{ status, headers, body }`; `status` is 0 if the call was cut off. */
export async function connectHttp2(target) {
  const socket = await dial(target);
  const blocks = [];
  const session = http2.connect('http://peer', { createConnection: () => replacingHeaders(socket, blocks) });
  session.on('error', () => {});
  const send = (headers, body) =>
    new Promise((resolve) => {
      const reply = { status: 0, headers: {}, body: '' };
      if (session.closed || session.destroyed) return resolve(reply);
      blocks.push(
        Buffer.from(headers.map(([name, value]) => `\0${hpackString(name)}${hpackString(value)}`).join(''), 'latin1'),
      );
      // Node must know of a HEAD, as its reply has a length and no body.
      const isHead = headers.some(([name, value]) => name === ':method' && value === 'HEAD');
      const stream = session.request({ ':method': isHead ? 'HEAD' : 'POST' }, { endStream: body === undefined });
      const keep = (received) => {
        Object.assign(reply.headers, received);
        reply.status = reply.headers[':status'];
      };
      stream.on('response', keep).on('trailers', keep);
      stream.setEncoding('latin1').on('data', (text) => {
        reply.body += text;
      });
      stream.on('error', () => {}).on('close', () => resolve(reply));
      if (body !== undefined) stream.end(body);
    });
  return { send, close: () => session.destroy() };
}

/** One call on a connection of its own, since a malformed call may end the connection. */
export async function sendHttp2(target, headers, body) {
  const connection = await connectHttp2(target);
  return connection.send(headers, body).finally(connection.close);
}

/** The same call as `sendHttp2`, spelled in HTTP/1.1. The reply must not be chunked. */
export async function sendHttp1(target, headers, content) {
  const socket = await dial(target);
  const pseudo = Object.fromEntries(headers);
  const fields = [
    ['host', pseudo[':authority']],
    ...headers.filter(([name]) => name[0] !== ':'),
    ...(content === undefined ? [] : [['content-length', content.length]]),
    ['connection', 'close'],
  ];
  const lines = [`${pseudo[':method']} ${pseudo[':path']} HTTP/1.1`, ...fields.map((field) => field.join(': '))];
  socket.write(`${lines.join('\r\n')}\r\n\r\n${content ?? ''}`, 'latin1');
  let text = '';
  socket.setEncoding('latin1').on('data', (chunk) => {
    text += chunk;
    // After a refusal, Envoy waits a second for the client to close first.
    const [head, length] = /^.*?\r\ncontent-length: (\d+)(?=\r\n).*?\r\n\r\n/is.exec(text) ?? [];
    if (head && text.length >= head.length + Number(length)) socket.destroy();
  });
  await new Promise((resolve) => socket.on('error', () => {}).on('close', resolve));
  const [head, ...body] = text.split('\r\n\r\n');
  const [statusLine, ...replyFields] = head.split('\r\n');
  const received = replyFields
    .map((line) => /^([^:]*):\s*(.*)$/.exec(line))
    .map(([, name, value]) => [name.toLowerCase(), value]);
  return {
    status: Number(statusLine.split(' ')[1] ?? 0),
    headers: Object.fromEntries(received),
    body: body.join('\r\n\r\n'),
  };
}
