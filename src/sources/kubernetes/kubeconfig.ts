import { existsSync } from 'node:fs';
import type { OutgoingHttpHeaders } from 'node:http';
import type { ConnectionOptions } from 'node:tls';
import { MeshwardError, PolicyError, printable } from '../../errors.js';
import { invalidOption } from '../../identity/options.js';
import { readSmallFile } from '../../identity/read-file.js';
import { readToken } from '../../network/grpc-channel.js';
import { trustAnchors } from '../../network/trust-anchors.js';
import type { Field, Fields } from '../../policy/field.js';
import { quote } from '../../policy/nearest.js';
import { decodeText } from '../../policy/text.js';
import { readDocuments } from '../../policy/yaml.js';
import { parseCertificates } from '../../spiffe/pem.js';
import { type Access, bearer, type Cluster } from './api.js';
import { clientCertificate, pathOf, tokenOf } from './credentials.js';
import { ExecPlugin, readCommand } from './exec-plugin.js';

const CONTEXT = ['cluster', 'user', 'namespace', 'extensions'] as const;
const CLUSTER = [
  'server',
  'certificate-authority',
  'certificate-authority-data',
  'tls-server-name',
  'insecure-skip-tls-verify',
  'proxy-url',
  'disable-compression',
  'extensions',
] as const;
const UNSUPPORTED_USER = ['auth-provider', 'username', 'password', 'as-user-extra'] as const;
const USER = [
  'token',
  'tokenFile',
  'client-certificate',
  'client-certificate-data',
  'client-key',
  'client-key-data',
  'exec',
  'as',
  'as-uid',
  'as-groups',
  'extensions',
  ...UNSUPPORTED_USER,
] as const;
const MAX_LISTED = 20;
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

type User = Fields<(typeof USER)[number]>;

/** The cluster of one context. The files are read again for each request, as tools rewrite their credentials. */
export class Kubeconfig implements Cluster {
  readonly description: string;
  readonly #plugin: ExecPlugin;

  constructor(
    private readonly files: readonly string[],
    private contextName: string | undefined,
    env: NodeJS.ProcessEnv,
  ) {
    this.description = printable(`the Kubernetes cluster in ${files.join(', ')}`);
    this.#plugin = new ExecPlugin(env);
  }

  async access(signal: AbortSignal): Promise<Access> {
    try {
      return await this.#access(await this.#read(), signal);
    } catch (fault) {
      throw fault instanceof PolicyError ? new MeshwardError('ERR_OPTION_INVALID', fault.message) : fault;
    }
  }

  /** As with kubectl, a file of several may be missing or empty. */
  async #read(): Promise<Field[]> {
    const present = this.files.filter((file) => existsSync(file));
    if (present.length === 0) throw invalidOption(`there is no kubeconfig at ${this.files.join(' or ')}`);
    const documents: Field[] = [];
    for (const file of present) {
      const [first, second] = readDocuments([{ file, text: decodeText(await readSmallFile(file), file) }]);
      second?.fail('expected one document, found a second');
      if (first) documents.push(first);
    }
    if (documents.length === 0) throw invalidOption(`the kubeconfig ${present.join(', ')} is empty`);
    return documents;
  }

  async #access(documents: readonly Field[], signal: AbortSignal): Promise<Access> {
    const find = (kind: 'context' | 'cluster' | 'user', name: string): Field => {
      const entries = documents.flatMap((document) => document.get(`${kind}s`)?.items() ?? []);
      const entry = entries.find((one) => one.get('name')?.text === name);
      if (entry) return entry.get(kind) ?? entry.missing(kind);
      const names = entries.slice(0, MAX_LISTED).map((one) => quote(one.get('name')?.text ?? ''));
      if (entries.length > MAX_LISTED) names.push(`and ${entries.length - MAX_LISTED} more`);
      throw invalidOption(
        `${this.files.join(', ')}: there is no ${kind} ${quote(name)}; it has ${names.join(', ') || 'none'}`,
      );
    };
    const name = this.contextName ?? documents.map((document) => document.get('current-context')?.text).find(Boolean);
    if (!name) throw invalidOption(`${this.files.join(', ')}: there is no current-context; pass the option context`);
    const context = find('context', name);
    // `kubectl config use-context` must not move a running server to another cluster's policies.
    this.contextName = name;
    const { cluster: clusterName = context.missing('cluster'), user: userName } = context.fields(CONTEXT);
    const cluster = find('cluster', clusterName.text);
    const { server, tls } = await readCluster(cluster);
    // Like kubectl, send no credentials in plaintext. `kubectl proxy` needs none.
    if (server.protocol === 'http:' || !userName?.text) return { server, tls, headers: {} };

    const entry = find('user', userName.text);
    const user = entry.fields(USER);
    for (const field of UNSUPPORTED_USER)
      user[field]?.fail('this is not supported; use a token, a client certificate or exec');
    const token = user.tokenFile ? await readToken({ tokenFile: pathOf(user.tokenFile) }) : tokenOf(user.token);
    const certificate = await readCertificate(entry, user);
    const command = user.exec && !token && !certificate && readCommand(user.exec, cluster, tls);
    const issued = command ? await this.#plugin.credentials(command, signal) : undefined;
    return {
      server,
      tls: { ...tls, ...(certificate ?? issued?.certificate) },
      headers: { ...bearer(token ?? issued?.token), ...impersonation(user) },
      refused: () => issued?.expire(),
    };
  }
}

async function readCluster(cluster: Field): Promise<Pick<Access, 'server' | 'tls'>> {
  const given = cluster.fields(CLUSTER);
  const { server: address = cluster.missing('server'), 'insecure-skip-tls-verify': insecure } = given;
  if (insecure?.boolean()) insecure.fail('anyone could then pose as the server; give certificate-authority instead');
  if (given['proxy-url']?.string()) given['proxy-url'].fail('a proxy is not supported; "kubectl proxy" can stand in');
  const text = address.string().includes('://') ? address.text : `https://${address.text}`;
  const server = URL.canParse(text) ? new URL(text) : undefined;
  if (!server || !(server.protocol === 'https:' || (server.protocol === 'http:' && LOOPBACK.test(server.hostname)))) {
    return address.fail('expected an https:// URL, or an http:// URL on loopback');
  }
  const roots = await contentOf(given['certificate-authority-data'], given['certificate-authority']);
  const ca = roots && cluster.check('certificate-authority', () => parseCertificates(roots, 'it').map(String));
  const servername = given['tls-server-name']?.string();
  return { server, tls: { rejectUnauthorized: true, ...(ca && trustAnchors(ca)), ...(servername && { servername }) } };
}

async function readCertificate(entry: Field, user: User): Promise<ConnectionOptions | undefined> {
  const chain = await contentOf(user['client-certificate-data'], user['client-certificate']);
  const key = await contentOf(user['client-key-data'], user['client-key']);
  return entry.check('client-certificate and client-key', () => clientCertificate(chain, key));
}

function impersonation({ as, 'as-uid': uid, 'as-groups': groups }: User): OutgoingHttpHeaders {
  const headers = {
    'impersonate-user': as?.string(),
    'impersonate-uid': uid?.string(),
    'impersonate-group': groups?.strings(),
  };
  return Object.fromEntries(Object.entries(headers).filter(([, value]) => value?.length));
}

/** What a `-data` field holds, or else the file that its twin names. */
async function contentOf(data: Field | undefined, file: Field | undefined): Promise<Buffer | undefined> {
  if (!data?.string()) return file?.string() ? readSmallFile(pathOf(file)) : undefined;
  if (!/^[\w+/=\s]*$/.test(data.text)) data.fail('expected base64; PEM text must be encoded once more');
  return Buffer.from(data.text, 'base64');
}
