import type { ListenOptions } from 'node:net';
import { invalidOption } from '../identity/options.js';

/** Takes `host:port`, with an IPv6 address in brackets. */
export function parseListenAddress(address: string): ListenOptions {
  const [, bracketed, plain, port] = /^(?:\[([^\]]+)\]|([^:[\]/\s]+)):(\d{1,5})$/.exec(address) ?? [];
  if (port !== undefined && Number(port) <= 65_535) return { host: bracketed ?? plain, port: Number(port) };
  throw invalidOption(`listen takes host:port, such as "0.0.0.0:8080" or "[::1]:0", and not "${String(address)}"`);
}
