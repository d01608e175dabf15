import { createPublicKey, type KeyObject } from 'node:crypto';
import type { SecureContextOptions } from 'node:tls';
import { privateKeyPem } from '../../pki/keys.js';
import { fieldsOf } from '../../spiffe/certificate.js';
import { controlPlaneId } from '../config/entries.js';
import type { Authority } from './authority.js';

const LIFETIME_MS = 24 * 3_600_000;

/** The control plane's own certificate. Workloads never get a DNS name, so none of them can pose as it. */
export class ServerCertificate {
  #signedBy = '';
  #renewAt = 0;

  constructor(
    private readonly authority: Authority,
    private readonly key: KeyObject,
    private readonly hosts: readonly string[],
  ) {}

  isDue(): boolean {
    return Date.now() >= this.#renewAt || this.authority.oldest.stored.chain !== this.#signedBy;
  }

  renew(): SecureContextOptions {
    const { authority, key, hosts } = this;
    const signer = authority.oldest;
    const spiffeId = controlPlaneId(authority.trustDomain);
    const chain = authority.issue(
      { publicKey: createPublicKey(key), spiffeId, hosts, lifetimeMs: LIFETIME_MS },
      signer,
    );
    this.#signedBy = signer.stored.chain;
    this.#renewAt = (Date.now() + fieldsOf(chain[0]).notAfter) / 2;
    return { cert: chain.join(''), key: privateKeyPem(key), minVersion: 'TLSv1.2' };
  }
}
