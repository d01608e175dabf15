import type { KeyObject } from 'node:crypto';
import { type Server, type ServerUnaryCall, type sendUnaryData, status } from '@grpc/grpc-js';
import { LRUCache } from 'lru-cache';
import { messageOf } from '../../errors.js';
import {
  CERTIFICATE_REQUEST,
  CERTIFICATE_RESPONSE,
  CREATE_CERTIFICATE_METHOD,
  formatPartnerBundles,
} from '../../identity/citadel-protocol.js';
import { publicKeyOfCsr } from '../../pki/csr.js';
import { fieldsOf } from '../../spiffe/certificate.js';
import type { CaSettings } from '../config/config.js';
import type { Federation } from '../federation.js';
import type { Log } from '../log.js';
import { registerMethod } from '../method.js';
import { RateLimit } from '../rate-limit.js';
import { Refusal, refuse } from '../refusal.js';
import type { Registry } from '../registry.js';
import type { Authority } from './authority.js';

/** Shorter, and it could have expired by the time that it arrives: certificates count whole seconds. */
const LEAST_LIFETIME_MS = 2000;
/** Roots travel only with a certificate, so a workload that lacks a partner's must soon ask again. */
const LIFETIME_WITHOUT_PARTNER_MS = 2 * 60_000;
const MAX_REMEMBERED = 20_000;

interface Request {
  readonly csr: string;
  readonly validityDuration: unknown;
}

/** The last certificate that went to one identity at one address. */
export interface Issued {
  readonly spiffeId: string;
  readonly address: string;
  readonly serial: string;
  readonly notAfter: Date;
}

export interface CitadelParts {
  readonly authority: Authority;
  readonly registry: Registry;
  readonly federation: Federation;
  readonly log: Log;
  settings(): CaSettings;
}

/** istiod's certificate service. */
export class CitadelService {
  readonly #limits = new LRUCache<string, RateLimit>({ max: MAX_REMEMBERED, memoMethod: () => new RateLimit() });
  readonly #issued = new LRUCache<string, Issued>({ max: MAX_REMEMBERED });

  constructor(
    server: Server,
    private readonly parts: CitadelParts,
  ) {
    const handle = (call: ServerUnaryCall<Request, object>, reply: sendUnaryData<object>): void => {
      const address = call.getPeer().replace(/:\d+$/, '');
      this.#sign(call, address).then(
        (certChain) => reply(null, { certChain }),
        (thrown) => reply(refuse(`a certificate to ${address}`, thrown, parts.log)),
      );
    };
    registerMethod(server, 'unary', CREATE_CERTIFICATE_METHOD, [CERTIFICATE_REQUEST, CERTIFICATE_RESPONSE], handle);
  }

  status(): Issued[] {
    return [...this.#issued.values()].sort((a, b) => Number(a.notAfter) - Number(b.notAfter));
  }

  async #sign({ metadata, request }: ServerUnaryCall<Request, object>, address: string): Promise<string[]> {
    const { authority, registry, federation, log } = this.parts;
    const { spiffeId, profile } = registry.entryFor(await registry.authenticate(metadata));
    const { signingsPerMinute, certificateLifetimeMs } = this.parts.settings();
    if (!this.#limits.memo(spiffeId).admit(signingsPerMinute, 60_000)) {
      throw new Refusal(status.RESOURCE_EXHAUSTED, `${spiffeId} is over its ${signingsPerMinute} requests a minute`);
    }
    const publicKey = keyOf(request.csr);
    const partners = profile.federatesWith.map((domain) => federation.bundleOf(domain));
    const askedMs = 1000 * Number(String(request.validityDuration));
    const lifetimeMs = Math.min(
      certificateLifetimeMs,
      askedMs > 0 ? Math.max(askedMs, LEAST_LIFETIME_MS) : Infinity,
      partners.every(({ x509Roots }) => x509Roots.length > 0) ? Infinity : LIFETIME_WITHOUT_PARTNER_MS,
    );
    const chain = authority.issue({ publicKey, spiffeId, lifetimeMs });
    const [serial, notAfter] = [chain[0].serialNumber, new Date(fieldsOf(chain[0]).notAfter)];
    this.#issued.set(`${spiffeId} ${address}`, { spiffeId, address, serial, notAfter });
    log.info(`issued ${spiffeId} to ${address}: serial ${serial}, until ${notAfter.toISOString()}`);
    return [...chain.map(String), formatPartnerBundles(partners) + authority.roots.join('')];
  }
}

function keyOf(csr: string): KeyObject {
  try {
    return publicKeyOfCsr(csr);
  } catch (thrown) {
    throw new Refusal(status.INVALID_ARGUMENT, messageOf(thrown));
  }
}
