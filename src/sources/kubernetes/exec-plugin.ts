import { execFile } from 'node:child_process';
import type { ConnectionOptions } from 'node:tls';
import { messageOf } from '../../errors.js';
import { Field } from '../../policy/field.js';
import { clientCertificate, pathOf, tokenOf } from './credentials.js';

/** A program that prints credentials, as those of EKS, GKE and AKS do. */
export interface Command {
  readonly apiVersion: string;
  readonly program: string;
  readonly args: readonly string[];
  readonly env: Readonly<Record<string, string>>;
  readonly installHint: string | undefined;
}

export interface Issued {
  readonly token: string | undefined;
  readonly certificate: ConnectionOptions | undefined;
  /** Makes the next request run the program again. */
  expire(): void;
}

const FIELDS = [
  'apiVersion',
  'command',
  'args',
  'env',
  'installHint',
  'provideClusterInfo',
  'interactiveMode',
] as const;
const API_VERSIONS = ['client.authentication.k8s.io/v1', 'client.authentication.k8s.io/v1beta1'];
const CONFIG_EXTENSION = 'client.authentication.k8s.io/exec';
const MAX_COMPLAINT_LENGTH = 500;

export function readCommand(exec: Field, cluster: Field, tls: ConnectionOptions): Command {
  const given = exec.fields(FIELDS);
  const { command = exec.missing('command'), interactiveMode } = given;
  const apiVersion = (given.apiVersion ?? exec.missing('apiVersion')).oneOf(API_VERSIONS);
  if (interactiveMode?.text === 'Always') interactiveMode.fail('a server has no terminal to ask at');
  const variables = (given.env?.items() ?? []).map((variable) => {
    const { name = variable.missing('name'), value } = variable.fields(['name', 'value']);
    return [name.nonEmptyString(), value?.text ?? ''];
  });
  const spec = {
    interactive: false,
    ...(given.provideClusterInfo?.boolean() && { cluster: clusterInfo(cluster, tls) }),
  };
  return {
    apiVersion,
    program: /[/\\]/.test(command.nonEmptyString()) ? pathOf(command) : command.text,
    args: given.args?.list((argument) => argument.string()) ?? [],
    env: {
      ...Object.fromEntries(variables),
      KUBERNETES_EXEC_INFO: JSON.stringify({ apiVersion, kind: 'ExecCredential', spec }),
    },
    installHint: given.installHint?.string(),
  };
}

function clusterInfo(cluster: Field, { ca, servername }: ConnectionOptions): unknown {
  const extensions = cluster.get('extensions')?.items() ?? [];
  return {
    server: cluster.get('server')?.text,
    'tls-server-name': servername,
    'certificate-authority-data': ca && Buffer.from([ca].flat().join('')).toString('base64'),
    config: extensions
      .find((one) => one.get('name')?.text === CONFIG_EXTENSION)
      ?.get('extension')
      ?.plain(),
  };
}

/** Runs the program once for all requests, and again when its answer has expired or is refused. */
export class ExecPlugin {
  #last: { readonly command: string; readonly issued: Promise<Issued>; expiresAt: number } | undefined;

  constructor(private readonly env: NodeJS.ProcessEnv) {}

  credentials(command: Command, signal: AbortSignal): Promise<Issued> {
    const key = JSON.stringify(command);
    if (this.#last?.command === key && Date.now() < this.#last.expiresAt) return this.#last.issued;
    const expire = (): void => {
      run.expiresAt = 0;
    };
    const issued = this.#run(command, signal)
      .then((output): Issued => {
        const { expiresAt, ...credentials } = readAnswer(output, command.apiVersion);
        run.expiresAt = expiresAt;
        return { ...credentials, expire };
      })
      .catch((fault) => {
        expire();
        throw new Error(`the credential plugin ${command.program} failed: ${messageOf(fault)}`);
      });
    const run = { command: key, issued, expiresAt: Number.POSITIVE_INFINITY };
    this.#last = run;
    return issued;
  }

  #run({ program, args, env, installHint }: Command, signal: AbortSignal): Promise<string> {
    return new Promise((resolve, reject) => {
      const options = { env: { ...this.env, ...env }, signal, windowsHide: true };
      const child = execFile(program, args, options, (error, output, complaint) => {
        if (!error) return resolve(output);
        // Node's own message repeats the arguments, which may hold a secret.
        const detail = error.code === 'ENOENT' ? `it is not installed. ${installHint ?? ''}` : complaint;
        reject(new Error(detail.trim().slice(-MAX_COMPLAINT_LENGTH) || `it ended with ${error.signal ?? error.code}`));
      });
      child.stdin?.end();
    });
  }
}

function readAnswer(output: string, apiVersion: string): Omit<Issued, 'expire'> & { readonly expiresAt: number } {
  let answer: Field;
  try {
    answer = Field.of(JSON.parse(output.trim()));
  } catch {
    throw new Error('its output is not JSON');
  }
  const isExpected = answer.get('kind')?.text === 'ExecCredential' && answer.get('apiVersion')?.text === apiVersion;
  const status = isExpected ? answer.get('status') : undefined;
  const token = tokenOf(status?.get('token'));
  const certificate = clientCertificate(status?.get('clientCertificateData')?.text, status?.get('clientKeyData')?.text);
  if (!token && !certificate)
    throw new Error(`its output is no ExecCredential of ${apiVersion} with a token or certificate`);
  const expiry = status?.get('expirationTimestamp')?.text;
  return { token, certificate, expiresAt: expiry ? Date.parse(expiry) : Number.POSITIVE_INFINITY };
}
