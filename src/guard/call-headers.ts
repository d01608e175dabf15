import { FORWARDED_CLIENT_CERT } from './client-cert-header.js';
import type { Standing } from './connection.js';
import type { GuardSettings } from './guard.js';
import {
  collectHeaders,
  editValues,
  type HeaderEdit,
  type HeaderValues,
  joinCookieCrumbs,
  joinedValue,
} from './headers.js';
import type { Message } from './message.js';

interface HasHeaders {
  headers: HeaderValues | undefined;
  edits: readonly HeaderEdit[];
  requestId: string | undefined;
}

/** Gives the call the headers that it is judged by, and the edits that make them from those that were sent. */
export function readHeaders(
  call: HasHeaders,
  { rawHeaders, isHttp2, host }: Message,
  standing: Standing,
  { providers, credentials }: GuardSettings,
): void {
  const { program } = standing;
  const edit = forwardingEdit(standing, rawHeaders);
  call.edits = [edit];
  call.headers = undefined;
  // Hooks may look at any header.
  const wanted = providers.size > 0 || credentials ? undefined : program.wantedHeaders;
  if (wanted?.size === 0) return;

  const headers = collectHeaders(rawHeaders, wanted);
  if (isHttp2) joinCookieCrumbs(headers);
  if (headers.host !== undefined) headers.host = host;
  editValues(headers, edit);
  const added = program.sidecarView?.(headers, call, standing.secure);
  if (added) {
    editValues(headers, added);
    call.edits = [edit, added];
  }
  call.headers = headers;
}

/** Where the mode allows, keeps what a proxy says of earlier certificates, and puts the proxy's own after it. */
function forwardingEdit({ edit, clientCert }: Standing, rawHeaders: readonly string[]): HeaderEdit {
  if (!clientCert.keepsSent || joinedValue(rawHeaders, FORWARDED_CLIENT_CERT) === undefined) return edit;
  const sent = rawHeaders.filter((_, at) => at % 2 === 1 && rawHeaders[at - 1] === FORWARDED_CLIENT_CERT);
  // As in Envoy, an empty value leaves no trace beside others.
  const value = [...sent, clientCert.element].filter(Boolean).join(',');
  return { ...edit, setHeaders: [[FORWARDED_CLIENT_CERT, value]] };
}
