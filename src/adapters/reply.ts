import type { Refusal } from '../guard/refusal.js';

/** A refusal as HTTP. */
export interface Reply {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly body: Buffer;
}

const GRPC_CONTENT_TYPE = /^application\/grpc(?:$|\+)/;

/** As in Envoy, a caller that speaks gRPC gets a gRPC status, whichever server it called. */
export function replyTo(contentType: string | undefined, { httpStatus, grpcStatus, message, headers }: Refusal): Reply {
  if (GRPC_CONTENT_TYPE.test(contentType ?? '')) {
    const status = { 'grpc-status': String(grpcStatus), 'grpc-message': percentEncode(message) };
    return {
      status: 200,
      headers: { ...headers, 'content-type': 'application/grpc', ...status },
      body: Buffer.alloc(0),
    };
  }
  const body = Buffer.from(message);
  const described = { 'content-type': 'text/plain', ...headers, 'content-length': String(body.length) };
  return { status: httpStatus, headers: described, body };
}

function percentEncode(message: string): string {
  return message.replace(/[^ -$&-~]+/g, (text) =>
    Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&'),
  );
}
