import type { Request } from '../rules/request.js';
import { fromBytes } from './sample-values.js';

/** The reverse of `readRequest`: a request as a person would write it, with text in place of bytes. */
export function writtenRequest(request: Request): Request {
  const { method, host, path, headers } = request;
  const asText = (value: string | readonly string[] | undefined) =>
    typeof value === 'string' ? fromBytes(value) : value?.map(fromBytes);
  return {
    ...request,
    ...(method && { method: fromBytes(method) }),
    ...(host && { host: fromBytes(host) }),
    ...(path && { path: fromBytes(path) }),
    ...(headers && {
      headers: Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, asText(value)])),
    }),
  };
}
