// Clients on loopback that use none of meshward's code. Each speaks plaintext unless it is given an `svid`.
import { once } from 'node:events';
import { request } from 'node:http';
import { connect as connectHttp2 } from 'node:http2';
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';
import grpc from '@grpc/grpc-js';

const encode = (value) => Buffer.from(JSON.stringify(value));
const decode = (bytes) => JSON.parse(bytes);
const method = (name, requestStream, responseStream) => ({
  path: `/test.Echo/${name}`,
  requestStream,
  responseStream,
  requestSerialize: encode,
  requestDeserialize: decode,
  responseSerialize: encode,
  responseDeserialize: decode,
});

/** A gRPC service of JSON messages, with a method of each type. */
export const ECHO = {
  unary: method('Unary', false, false),
  upload: method('Upload', true, false),
  download: method('Download', false, true),
  chat: method('Chat', true, true),
};

export function dial(port, svid, options) {
  const address = { host: '127.0.0.1', port, ...options };
  const socket = svid
    ? connectTls({ cert: svid.cert, key: svid.key, rejectUnauthorized: false, ...address })
    : connect(address);
  return socket.on('error', () => {});
}

/** Resolves when a socket, session or stream has closed, whether or not by an error. */
export function closed(emitter) {
  return emitter.destroyed ? Promise.resolve() : new Promise((resolve) => emitter.once('close', resolve));
}

/** Sends these bytes, and gives all that comes back until the server closes. */
export async function exchange(socket, text) {
  const chunks = [];
  socket.on('data', (chunk) => chunks.push(chunk)).write(text, 'latin1');
  await closed(socket);
  return Buffer.concat(chunks).toString('latin1');
}

/** Gives `{ status, headers, text, json }`, where the status is `closed` if the connection ended instead. */
export function http1(port, { svid, tls, path = '/', body, ...options } = {}) {
  const createConnection = options.agent ? undefined : () => dial(port, svid, tls);
  const sent = request({ host: '127.0.0.1', port, path, createConnection, ...options }).end(body);
  return once(sent, 'response')
    .then(async ([response]) => answer(response.statusCode, response.headers, await response.toArray()))
    .catch(() => ({ status: 'closed' }));
}

/** An HTTP/2 session until the test ends. `send` answers as `http1` does. */
export function http2(t, port, svid, tls) {
  const socket = dial(port, svid, { ALPNProtocols: ['h2'], ...tls });
  const session = connectHttp2(`http://127.0.0.1:${port}`, { createConnection: () => socket }).on('error', () => {});
  t.after(() => session.destroy());
  const send = (path = '/', headers = {}, body = undefined) =>
    new Promise((resolve) => {
      const stream = session.request({ ':path': path, ...headers }, { endStream: body === undefined });
      const chunks = [];
      let head;
      stream.on('response', (received) => (head = received)).on('data', (chunk) => chunks.push(chunk));
      stream.on('error', () => {}).on('close', () => resolve(answer(head?.[':status'] ?? 'closed', head, chunks)));
      if (body !== undefined) stream.end(body);
    }).catch(() => ({ status: 'closed' }));
  return { session, socket, send };
}

/** A grpc-js client of `ECHO` until the test ends. `call` gives `{ code, details, metadata, reply }` for any method. */
export function grpcClient(t, port, svid) {
  const pem = (text) => (text ? Buffer.from(text) : null);
  const credentials = svid
    ? grpc.credentials.createSsl(null, pem(svid.key), pem(svid.cert), { rejectUnauthorized: false })
    : grpc.credentials.createInsecure();
  const Client = grpc.makeGenericClientConstructor(ECHO, 'Echo');
  const options = { 'grpc.use_local_subchannel_pool': 1, 'grpc.ssl_target_name_override': 'orders.shop' };
  const client = new Client(`127.0.0.1:${port}`, credentials, { ...options, 'grpc.enable_http_proxy': 0 });
  t.after(() => client.close());
  const open = (name = 'chat', headers = {}) => {
    const path = ECHO[name]?.path ?? name;
    const stream = client.makeBidiStreamRequest(path, encode, decode, grpc.Metadata.fromHttp2Headers(headers));
    const replies = [];
    stream.on('error', () => {}).on('data', (reply) => replies.push(reply));
    const status = new Promise((resolve) => stream.on('status', resolve));
    return { stream, replies, status };
  };
  const call = async (name = 'unary', headers = {}) => {
    const { stream, replies, status } = open(name, headers);
    const ended = new Promise((resolve) => stream.on('end', resolve).on('error', resolve));
    stream.end({});
    await ended;
    return { ...(await status), reply: replies[0] };
  };
  return { client, open, call };
}

function answer(status, headers, chunks) {
  const text = Buffer.concat(chunks).toString();
  return { status, headers, text, json: text.startsWith('{') ? JSON.parse(text) : undefined };
}
